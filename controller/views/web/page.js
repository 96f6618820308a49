// Draws the data of document.py. What routers and users wrote enters the page only as text nodes.
// plotly reads markup in its labels, so it is given nothing but routers' names and numbers.
"use strict";

const POLL_MS = 2000, ROWS_SHOWN = 100, ALL_NAMED_UP_TO = 45, RATES_SHOWN_UP_TO = 60;
const RATE_WIDTHS = [[12, 0.8], [36, 1.6], [100, 2.6], [Infinity, 3.6]];
const SIGNS = { core: "★", generic: "●", fault: "▲", silent: "✖" };
const PATH_COLOUR = "#a23b8c", BETTER_COLOUR = "#00795a";

const byId = (id) => document.getElementById(id);
const colour = (kind) => getComputedStyle(document.body).getPropertyValue(`--${kind}`);
const plot = byId("map");
const view = { chosen: null, sortBy: "state", descending: false, allRows: false, range: null };
let mesh = null, takenAt = 0, interval = null, unreachable = false;

function element(tag, children = [], properties = {}) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...[children].flat());
  return made;
}

/** Advice marks its commands with backticks. */
const withCode = (text) => text.split("`").map((part, at) => (at % 2 ? element("code", part) : part));

function duration(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([s]) => seconds >= 2 * s) ?? [1, "s"];
  return `${Math.round(seconds / size)} ${unit}`;
}

const milliseconds = (ms) => `${Number(ms.toPrecision(3))} ms`;
const troubles = (router) => (router.problems.length ? router.problems : router.findings);
const chosenRouter = () => mesh.routers.find((router) => router.name === view.chosen);

function stateOf(router) {
  if (!router.reachable) return "silent";
  return troubles(router).length ? "fault" : router.role;
}

function matches() {
  const wanted = byId("search").value.trim().toLowerCase();
  const words = (r) => [r.name, r.site, r.address, r.role, r.version, stateOf(r), ...troubles(r)];
  return mesh.routers.filter((router) => words(router).join("\n").toLowerCase().includes(wanted));
}

/** The ways from a router to its t nearest cores that answer. */
function pathsOf(router) {
  const start = mesh.routers.indexOf(router);
  const routes = mesh.routes.filter((route) => route.ms[start] !== null);
  return routes.sort((a, b) => a.ms[start] - b.ms[start]).slice(0, mesh.threshold).map((route) => {
    const hops = [start];
    while (route.next[hops.at(-1)] !== null && hops.length <= mesh.routers.length) {
      hops.push(route.next[hops.at(-1)]);
    }
    return { ms: route.ms[start], hops: hops.map((at) => mesh.routers[at]) };
  });
}

// The picture

function lines(ways, line) {
  const along = (axis) => ways.flatMap((way) => [...way.map((router) => router.point[axis]), null]);
  return { mode: "lines", x: along(0), y: along(1), line, hoverinfo: "skip" };
}

function markers(routers, marker, { named = false, chosen = false } = {}) {
  return {
    mode: named ? "markers+text" : "markers",
    x: routers.map((router) => router.point[0]),
    y: routers.map((router) => router.point[1]),
    text: routers.map((router) => router.name),
    textposition: "top center",
    textfont: { size: 12, color: "#17202a", shadow: "auto" },
    hoverinfo: chosen ? "skip" : "text",
    cliponaxis: true,
    marker,
  };
}

function linkTraces(chosen) {
  const links = mesh.links.map(([a, b, rate]) => ({ ends: [mesh.routers[a], mesh.routers[b]], rate }));
  const thin = Math.min(1, Math.max(0.35, 9 / Math.sqrt(links.length + 1)));
  const widthOf = (link) => link.rate && RATE_WIDTHS.find(([most]) => link.rate <= most)[1];
  const ends = (wanted) => links.filter((link) => widthOf(link) === wanted).map((link) => link.ends);
  const told = links.filter((l) => l.rate && (links.length <= RATES_SHOWN_UP_TO || l.ends.includes(chosen)));
  const middle = (axis) => told.map((link) => (link.ends[0].point[axis] + link.ends[1].point[axis]) / 2);
  return [
    ...RATE_WIDTHS.map(([, width]) => lines(ends(width), { color: "#b9c2cb", width: width * thin })),
    lines(ends(null), { color: "#98a2ac", width: 1, dash: "dot" }),
    lines(chosen ? pathsOf(chosen).map((path) => path.hops) : [], { color: PATH_COLOUR, width: 4 }),
    {
      mode: "text", x: middle(0), y: middle(1), hoverinfo: "skip",
      text: told.map((link) => String(Number(link.rate.toPrecision(3)))),
      textfont: { size: 10, color: "#4b5661", shadow: "auto" },
    },
  ];
}

function routerTraces(chosen) {
  const count = mesh.routers.length, dot = Math.max(5, Math.min(13, 110 / Math.sqrt(count)));
  const all = (state) => mesh.routers.filter((router) => stateOf(router) === state);
  const shape = (symbol, size, kind) => ({ symbol, size, color: colour(kind), opacity: 1, line: { color: "#fff", width: 0.7 } });
  const ring = (symbol, color) => ({ symbol, size: 32, color, line: { width: 2.5 } });
  const some = (routers, marker) => markers(routers, marker, { named: count <= ALL_NAMED_UP_TO || routers.length <= 3 });
  const found = byId("search").value.trim() ? matches() : [];
  const better = mesh.routers.filter((router) => mesh.better?.cores.includes(router.name));
  const cores = mesh.routers.filter((router) => router.role === "core");
  const others = (state) => all(state).filter((router) => router.role !== "core");
  const onCores = (state) => all(state).filter((router) => router.role === "core");
  return [
    markers(all("generic"), shape("circle", dot, "generic"), { named: count <= ALL_NAMED_UP_TO }),
    markers(cores, shape("star", 24, "core"), { named: true }),
    some(others("fault"), shape("triangle-up", dot + 6, "fault")),
    some(others("silent"), shape("x", dot + 5, "silent")),
    markers(onCores("fault"), shape("triangle-up", 16, "fault")),
    markers(onCores("silent"), shape("x", 17, "silent")),
    markers(better, ring("diamond-open", BETTER_COLOUR), { chosen: true }),
    markers(found, { ...ring("square-open", "#17202a"), size: dot + 10, line: { width: 1.2 } },
      { chosen: true, named: count > ALL_NAMED_UP_TO && found.length <= ALL_NAMED_UP_TO }),
    markers(chosen ? [chosen] : [], ring("circle-open", PATH_COLOUR), { chosen: true, named: count > ALL_NAMED_UP_TO }),
  ];
}

/** A few routers on another continent must not shrink the town to a dot. */
function wholeRange() {
  return [0, 1].map((axis) => {
    const values = mesh.routers.map((router) => router.point[axis]).sort((a, b) => a - b);
    const cut = Math.floor(values.length / 25), [low, high] = [values[cut] ?? 0, values.at(-1 - cut) ?? 0];
    const near = values.filter((value) => Math.abs(2 * value - low - high) <= 2 * (high - low));
    const margin = 0.09 * (near.at(-1) - near[0] || 1);
    return [(near[0] ?? 0) - margin, (near.at(-1) ?? 0) + margin];
  });
}

function drawMap() {
  const [x, y] = structuredClone(view.range ?? wholeRange()), chosen = chosenRouter();
  const layout = {
    xaxis: { visible: false, range: x },
    yaxis: { visible: false, range: y, scaleanchor: "x" },
    margin: { l: 0, r: 0, t: 0, b: 0 },
    showlegend: false, dragmode: "pan", hovermode: "closest", hoverdistance: 24,
  };
  const config = { displayModeBar: false, scrollZoom: true, responsive: true, doubleClick: false };
  return Plotly.react(plot, [...linkTraces(chosen), ...routerTraces(chosen)], layout, config);
}

const shownRange = () => [plot.layout.xaxis.range.slice(), plot.layout.yaxis.range.slice()];

function zoom(factor, centre = null) {
  view.range = shownRange().map(([low, high], axis) => {
    const middle = centre?.[axis] ?? (low + high) / 2, half = (high - low) / 2 / factor;
    return [middle - half, middle + half];
  });
  Plotly.relayout(plot, { "xaxis.range": view.range[0], "yaxis.range": view.range[1] });
}

/** plotly pans with one finger, but does not zoom with two. */
function zoomByPinching() {
  const spread = ([a, b]) => Math.hypot(a.clientX - b.clientX, a.clientY - b.clientY);
  let last = null;
  for (const kind of ["touchstart", "touchmove"]) {
    plot.addEventListener(kind, (event) => {
      const now = event.touches.length === 2 ? spread(event.touches) : null;
      if (now) event.stopPropagation();
      if (now && last && kind === "touchmove") zoom(now / last);
      last = now;
    }, { capture: true });
  }
}

// The words

function drawVerdict() {
  const health = mesh.health[0].toUpperCase() + mesh.health.slice(1);
  const located = mesh.routers.filter((router) => router.located).length;
  document.title = `${health}: meshkey ${mesh.network}`;
  byId("verdict").className = mesh.health;
  byId("health").textContent = health;
  byId("summary").textContent = mesh.summary;
  byId("advice").replaceChildren(...mesh.advice.map((text) => element("li", withCode(text))));
  byId("notes").replaceChildren(...mesh.notes.map((text) => element("p", withCode(text))));
  byId("layout").textContent = 2 * located >= mesh.routers.length && located > 1
    ? `${located} of ${mesh.routers.length} routers stand at their positions.`
    : "Routers are laid out by their links.";
  byId("log").replaceChildren(...mesh.log.toReversed().map((entry) => element("li", [
    element("small", `${new Date(entry.time).toLocaleString()}, ${entry.who}, ${entry.outcome}`),
    element("div", [...entry.did, entry.error ?? ""].join(" ").trim() || entry.command),
  ])));
  if (!mesh.log.length) byId("log").append(element("li", "None is recorded."));
}

function drawClocks() {
  if (!mesh) return;
  const age = Math.max(0, (Date.now() - takenAt) / 1000), due = mesh.next_key_seconds;
  const stale = interval !== null && (unreachable || age > 3 * interval + 30);
  const next = due.find((seconds) => seconds > age) ?? age + mesh.key_seconds - ((age - due.at(-1)) % mesh.key_seconds);
  byId("rotation").textContent = due.length ? `The next key is due in ${duration(next - age)}.` : "No key is due.";
  byId("age").textContent = `${unreachable ? "The controller does not answer. " : ""}This data is ${duration(age)} old.`;
  byId("age").className = stale ? "stale" : "";
}

function drawRouter() {
  const router = chosenRouter();
  if (!router) {
    byId("router").replaceChildren("Choose a router, on the map or in the table, to see its paths to the cores.");
    return;
  }
  const facts = {
    role: router.role,
    address: router.address,
    site: router.site,
    key: router.session && `generation ${router.generation}, session ${router.session}, key ${router.key_index}`,
    fingerprint: router.key_fingerprint,
    "keys last": router.reachable && duration(router.key_material_seconds),
    latency: router.latency_seconds && milliseconds(1000 * router.latency_seconds),
    version: router.version,
    "last seen": !router.reachable && (router.last_seen ? new Date(router.last_seen).toLocaleString() : "never"),
  };
  const paths = pathsOf(router).map(({ ms, hops }) =>
    element("li", hops.length > 1 ? `${hops.map((hop) => hop.name).join(" → ")} (${milliseconds(ms)})` : "itself"));
  byId("router").replaceChildren(
    element("h2", [sign(router), router.name]),
    element("ul", troubles(router).map((text) => element("li", text, { className: "silent" }))),
    element("dl", Object.entries(facts).filter(([, value]) => value).flatMap(([what, value]) => [element("dt", what), element("dd", value)])),
    element("p", paths.length ? "Its paths to the nearest cores:" : "It has no known path to a core."),
    element("ol", paths, { id: "paths" }),
  );
}

function drawBetter() {
  const better = mesh.better, today = mesh.routers.filter((router) => router.role === "core");
  byId("better").hidden = !better;
  if (!better) return;
  byId("better").replaceChildren(
    element("h2", `Moving cores would gain ${Math.round(100 * better.gain)}%`),
    element("dl", [
      element("dt", "★ today"), element("dd", `${today.map((r) => r.name).join(", ")}: at worst ${milliseconds(better.worst_today_ms)}`),
      element("dt", "◇ better"), element("dd", `${better.cores.join(", ")}: at worst ${milliseconds(better.worst_ms)}`),
    ]),
    element("code", better.command),
  );
}

// The table. Each column has what it is sorted by, and what it shows.

const sign = (router) => element("b", `${SIGNS[stateOf(router)]} `, { className: stateOf(router) });
const URGENCY = ["silent", "fault", "core", "generic"];
const COLUMNS = {
  router: [(r) => r.name, (r) => element("button", [sign(r), r.name])],
  role: [(r) => r.role],
  state: [(r) => URGENCY.indexOf(stateOf(r)), (r) => (["silent", "fault"].includes(stateOf(r)) ? stateOf(r) : "fine")],
  session: [(r) => r.session],
  latency: [(r) => r.latency_seconds, (r) => r.latency_seconds && milliseconds(1000 * r.latency_seconds)],
  version: [(r) => r.version],
  site: [(r) => r.site || null],
  problems: [(r) => troubles(r).join("; ") || null],
};
const collator = new Intl.Collator(undefined, { numeric: true });

function drawTable() {
  const [key] = COLUMNS[view.sortBy], direction = view.descending ? -1 : 1;
  const compare = (a, b) => (typeof a === "number" ? a - b : collator.compare(a, b));
  const routers = matches().sort((a, b) =>
    key(a) === null || key(b) === null ? (key(a) === null) - (key(b) === null) : direction * compare(key(a), key(b)));
  const shown = view.allRows ? routers : routers.slice(0, ROWS_SHOWN);
  byId("headings").replaceChildren(...Object.keys(COLUMNS).map((name) => element("th", element("button", name), {
    ariaSort: name === view.sortBy ? (view.descending ? "descending" : "ascending") : "none",
    onclick() {
      Object.assign(view, { sortBy: name, descending: name === view.sortBy && !view.descending });
      drawTable();
    },
  })));
  byId("rows").replaceChildren(...shown.map((router) => element(
    "tr",
    Object.values(COLUMNS).map(([value, show = value]) => element("td", show(router) ?? "")),
    { className: router.name === view.chosen ? "chosen" : "", onclick: () => choose(router.name, true) },
  )));
  Object.assign(byId("more"), { hidden: shown.length === routers.length, textContent: `Show all ${routers.length}` });
}

function choose(name, reveal = false) {
  view.chosen = name;
  drawRouter();
  drawTable();
  drawMap().then(() => {
    if (!reveal) return;
    if (view.range) zoom(1, chosenRouter().point);
    byId("router").scrollIntoView({ block: "nearest" });
  });
}

// Data

async function show(data) {
  const isFirst = mesh === null;
  mesh = data;
  [drawVerdict, drawClocks, drawRouter, drawBetter, drawTable].forEach((draw) => draw());
  await drawMap();
  if (isFirst) listen();
  document.body.dataset.ready = "yes";
}

function listen() {
  plot.on("plotly_click", (event) => choose(event.points[0].text));
  plot.on("plotly_relayout", (change) => {
    if ("xaxis.range[0]" in change) view.range = shownRange();
  });
  zoomByPinching();
  byId("closer").onclick = () => zoom(1.8);
  byId("farther").onclick = () => zoom(1 / 1.8);
  byId("whole").onclick = () => drawMap((view.range = null));
  byId("more").onclick = () => drawTable((view.allRows = true));
  byId("search").oninput = () => {
    const found = matches();
    if (found.length === 1) view.chosen = found[0].name;
    choose(view.chosen);
  };
}

async function poll(known) {
  try {
    const headers = known ? { "If-None-Match": known } : {};
    const answer = await fetch("map.json", { headers, signal: AbortSignal.timeout(30 * POLL_MS) });
    unreachable = false;
    if (answer.headers.has("X-Age")) {
      takenAt = Date.now() - 1000 * answer.headers.get("X-Age");
      interval = Number(answer.headers.get("X-Interval"));
      if (answer.ok) await show(await answer.json());
      known = answer.headers.get("ETag");
    }
  } catch {
    unreachable = true;
  }
  setTimeout(poll, POLL_MS, known);
}

const included = JSON.parse(byId("data").textContent);
if (included) {
  takenAt = 1000 * included.taken_at;
  show(included);
} else {
  poll(null);
}
setInterval(drawClocks, 1000);
