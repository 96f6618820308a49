# promtool test rules tests/deploy/alerts.yml
rule_files: [../../deploy/prometheus/meshkey-rules.yml]
evaluation_interval: 1m

tests:
  - name: Of five cores one goes, then a second; one router saw only three all along
    interval: 1m
    input_series:
      - series: 'meshkey_cores{network="n", router="a"}'
        values: 5x90
      - series: 'meshkey_threshold{network="n", router="a"}'
        values: 3x90
      - series: 'meshkey_cores_reachable{network="n", router="a"}'
        values: 5x19 4x19 3x50
      - series: 'meshkey_cores{network="n", router="b"}'
        values: 5x90
      - series: 'meshkey_threshold{network="n", router="b"}'
        values: 3x90
      - series: 'meshkey_cores_reachable{network="n", router="b"}'
        values: 5x19 4x19 3x50
      - series: 'meshkey_cores{network="n", router="far"}'
        values: 5x90
      - series: 'meshkey_threshold{network="n", router="far"}'
        values: 3x90
      - series: 'meshkey_cores_reachable{network="n", router="far"}'
        values: 3x90
    alert_rule_test:
      - {alertname: MeshkeyQuorumAtRisk, eval_time: 19m, exp_alerts: []}
      - {alertname: MeshkeyQuorumAtRisk, eval_time: 39m, exp_alerts: []}
      - {alertname: MeshkeyQuorumAtRisk, eval_time: 50m, exp_alerts: []}
      - alertname: MeshkeyQuorumAtRisk
        eval_time: 56m
        exp_alerts:
          - exp_labels: {severity: warning, network: n}
            exp_annotations: {summary: "The key service has no core to spare"}

  - name: A single core is at risk only when it is gone, whatever new routers see
    interval: 1m
    input_series:
      - series: 'meshkey_cores{network="n", router="a"}'
        values: 1x90
      - series: 'meshkey_threshold{network="n", router="a"}'
        values: 1x90
      - series: 'meshkey_cores_reachable{network="n", router="a"}'
        values: 1x29 0x60
      - series: 'meshkey_cores{network="n", router="new"}'
        values: 0x90
      - series: 'meshkey_threshold{network="n", router="new"}'
        values: 0x90
      - series: 'meshkey_cores_reachable{network="n", router="new"}'
        values: 0x90
      - series: 'meshkey_quorum_reachable{network="n", router="a"}'
        values: 1x29 0x60
      - series: 'meshkey_quorum_reachable{network="n", router="new"}'
        values: 0x90
    alert_rule_test:
      - {alertname: MeshkeyQuorumAtRisk, eval_time: 29m, exp_alerts: []}
      - {alertname: MeshkeyQuorumLost, eval_time: 40m, exp_alerts: []}
      - alertname: MeshkeyQuorumAtRisk
        eval_time: 46m
        exp_alerts:
          - exp_labels: {severity: warning, network: n}
            exp_annotations: {summary: "The key service has no core to spare"}
      - alertname: MeshkeyQuorumLost
        eval_time: 46m
        exp_alerts:
          - exp_labels: {severity: critical, network: n, router: a}
            exp_annotations: {summary: "a cannot reach a quorum of cores"}

  - name: One router fetches at the last usual moment, one has short sessions, one fails
    interval: 1m
    input_series:
      - series: 'meshkey_key_material_seconds{network="n", router="late"}'
        values: 7200-60x105 87240-60x30
      - series: 'meshkey_key_material_seconds{network="n", router="short"}'
        values: 870-60x12 690-60x9 690-60x9 690-60x9 690-60x9 690-60x9 690-60x9 690-60x9 690-60x9 690-60x9 690-60x9 690-60x9 690-60x9
      - series: 'meshkey_key_material_seconds{network="n", router="stuck"}'
        values: 7200-60x120 0x15
      - series: 'meshkey_key_material_seconds{network="n", router="new"}'
        values: 0x135
      - series: 'meshkey_cores{network="n", router="stuck"}'
        values: 5x135
      - series: 'meshkey_cores{network="n", router="new"}'
        values: 0x135
    alert_rule_test:
      - {alertname: MeshkeyKeyMaterialRunningOut, eval_time: 12m, exp_alerts: []}
      - {alertname: MeshkeyKeyMaterialRunningOut, eval_time: 105m, exp_alerts: []}
      - {alertname: MeshkeyKeyMaterialRunningOut, eval_time: 107m, exp_alerts: []}
      - {alertname: MeshkeyKeyMaterialRunningOut, eval_time: 121m, exp_alerts: []}
      - alertname: MeshkeyKeyMaterialRunningOut
        eval_time: 112m
        exp_alerts:
          - exp_labels: {severity: warning, network: n, router: stuck}
            exp_annotations: {summary: "stuck has failed to fetch the next session"}
      - {alertname: MeshkeyKeyMaterialExhausted, eval_time: 119m, exp_alerts: []}
      - alertname: MeshkeyKeyMaterialExhausted
        eval_time: 126m
        exp_alerts:
          - exp_labels: {severity: critical, network: n, router: stuck}
            exp_annotations: {summary: "stuck has no key material left, and has stopped rotating"}

  - name: One slow authentication a day is enough
    interval: 5m
    input_series:
      - series: 'meshkey_auth_latency_seconds_count{network="n", router="quick"}'
        values: 1x11 2x330
      - series: 'meshkey_auth_latency_seconds_sum{network="n", router="quick"}'
        values: 1x11 1.05x330
      - series: 'meshkey_auth_latency_seconds_count{network="n", router="slow"}'
        values: 1x11 2x330
      - series: 'meshkey_auth_latency_seconds_sum{network="n", router="slow"}'
        values: 1x11 3.5x330
    alert_rule_test:
      - {alertname: MeshkeySlowAuthentication, eval_time: 55m, exp_alerts: []}
      - {alertname: MeshkeySlowAuthentication, eval_time: 26h, exp_alerts: []}
      - alertname: MeshkeySlowAuthentication
        eval_time: 2h
        exp_alerts:
          - exp_labels: {severity: warning, network: n, router: slow}
            exp_annotations: {summary: "slow takes 2.5s to authenticate"}

  - name: The first lie is seen at once, is forgotten after a day, and the next is seen too
    interval: 5m
    input_series:
      - series: 'meshkey_bad_partials_total{network="n", router="a", core="mast"}'
        values: _x12 1x347 2x12
    alert_rule_test:
      - {alertname: MeshkeyCoreAccused, eval_time: 55m, exp_alerts: []}
      - {alertname: MeshkeyCoreAccused, eval_time: 26h, exp_alerts: []}
      - alertname: MeshkeyCoreAccused
        eval_time: 1h
        exp_alerts:
          - exp_labels: {severity: warning, network: n, core: mast}
            exp_annotations: {summary: "One router claims that core mast sent it a wrong partial"}
      - alertname: MeshkeyCoreAccused
        eval_time: 30h
        exp_alerts:
          - exp_labels: {severity: warning, network: n, core: mast}
            exp_annotations: {summary: "One router claims that core mast sent it a wrong partial"}

  - name: One router is not believed, under however many labels; two are
    interval: 5m
    input_series:
      - series: 'meshkey_bad_partials_total{network="n", router="a", core="mast"}'
        values: 1x400
      - series: 'meshkey_bad_partials_total{network="n", router="a", core="mast", again="yes"}'
        values: 1x400
      - series: 'meshkey_bad_partials_total{network="n", router="b", core="mast"}'
        values: _x12 1x388
      - series: 'meshkey_partials_missing{network="n", router="a", core="roof"}'
        values: 1x36
      - series: 'meshkey_partials_missing{network="n", router="a", core="roof", again="yes"}'
        values: 1x36
      - series: 'meshkey_partials_missing{network="n", router="b", core="roof"}'
        values: _x12 1x6 stale
    alert_rule_test:
      - {alertname: MeshkeyLyingCore, eval_time: 55m, exp_alerts: []}
      - {alertname: MeshkeyLyingCore, eval_time: 26h, exp_alerts: []}
      - {alertname: MeshkeyCoreAccused, eval_time: 70m, exp_alerts: []}
      - {alertname: MeshkeyPartialsMissing, eval_time: 55m, exp_alerts: []}
      - {alertname: MeshkeyPartialsMissing, eval_time: 2h, exp_alerts: []}
      - alertname: MeshkeyLyingCore
        eval_time: 70m
        exp_alerts:
          - exp_labels: {severity: critical, network: n, core: mast}
            exp_annotations: {summary: "Core mast sent wrong partials to 2 routers"}
      - alertname: MeshkeyPartialsMissing
        eval_time: 70m
        exp_alerts:
          - exp_labels: {severity: critical, network: n, core: roof}
            exp_annotations: {summary: "Core roof answers 2 routers without its partial"}

  - name: A revocation has ten minutes of grace and takes room; one router says so all along
    interval: 1m
    input_series:
      - series: 'meshkey_revocation_grace_seconds{network="n", router="a"}'
        values: 0x9 600-60x10 0x20
      - series: 'meshkey_revocation_grace_seconds{network="n", router="b"}'
        values: 0x9 600-60x10 0x20
      - series: 'meshkey_revocation_grace_seconds{network="n", router="liar"}'
        values: 9999x40
      - series: 'meshkey_revocations_fill{network="n", router="a"}'
        values: 0.7x9 0.75x30
      - series: 'meshkey_revocations_fill{network="n", router="b"}'
        values: 0.7x9 0.75x30
      - series: 'meshkey_revocations_fill{network="n", router="liar"}'
        values: 1x40
      - series: 'meshkey_sae_revoked_station{network="n", router="a", member="x", state="peered"}'
        values: _x10 1x20
      - series: 'meshkey_sae_revoked_station{network="n", router="b", member="old", state="blocked"}'
        values: _x15 1x4 stale
    alert_rule_test:
      - {alertname: MeshkeyRevocationInGrace, eval_time: 9m, exp_alerts: []}
      - {alertname: MeshkeyRevocationInGrace, eval_time: 21m, exp_alerts: []}
      - {alertname: MeshkeyRevocationsFillingUp, eval_time: 9m, exp_alerts: []}
      - {alertname: MeshkeyRevokedStation, eval_time: 14m, exp_alerts: []}
      - alertname: MeshkeyRevocationInGrace
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, network: n}
            exp_annotations: {summary: "A revoked router has the mesh's key for another 8m 0s"}
      - alertname: MeshkeyRevocationsFillingUp
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, network: n}
            exp_annotations: {summary: "Revocations take 75% of their room: `meshkey status` says what to do"}
      - alertname: MeshkeyRevokedStation
        eval_time: 18m
        exp_alerts:
          - exp_labels: {severity: critical, network: n, router: b, member: old, state: blocked}
            exp_annotations: {summary: "b reports that the revoked old has its key, and is blocked"}
      - alertname: MeshkeyRevokedStation
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: critical, network: n, router: a, member: x, state: peered}
            exp_annotations: {summary: "a reports that the revoked x has its key, and is peered"}

  - name: Links and twins that last; a stranger on an open mesh and a short fault do not count
    interval: 1m
    input_series:
      - series: 'meshkey_radio{network="n", router="c", address="0c"}'
        values: 1x40
      - series: 'meshkey_link_mute{network="n", router="a", peer="0b", backend="sae"}'
        values: 1x20 stale
      - series: 'meshkey_link_mute{network="n", router="a", peer="0c", backend="macsec"}'
        values: 1x20 stale
      - series: 'meshkey_link_mute{network="n", router="a", peer="stranger", backend="macsec"}'
        values: 1x40
      - series: 'meshkey_link_unproven{network="n", router="a", peer="0d"}'
        values: 1x20 stale
      - series: 'meshkey_link_unproven{network="n", router="a", peer="restarting"}'
        values: _x9 1x3 stale
      - series: 'meshkey_twin{network="n", router="a", twin="a"}'
        values: 1x20 stale
      - series: 'meshkey_twin{network="n", router="c", twin="a"}'
        values: 1x20 stale
    alert_rule_test:
      - {alertname: MeshkeyMuteLink, eval_time: 4m, exp_alerts: []}
      - {alertname: MeshkeyMuteLink, eval_time: 30m, exp_alerts: []}
      - {alertname: MeshkeyUnprovenStation, eval_time: 4m, exp_alerts: []}
      - {alertname: MeshkeyUnprovenStation, eval_time: 30m, exp_alerts: []}
      - {alertname: MeshkeyTwins, eval_time: 4m, exp_alerts: []}
      - {alertname: MeshkeyTwins, eval_time: 30m, exp_alerts: []}
      - alertname: MeshkeyMuteLink
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, network: n, router: a, peer: 0b, backend: sae}
            exp_annotations: {summary: "The link from a to 0b is established, but passes no data"}
          - exp_labels: {severity: warning, network: n, router: a, peer: 0c, backend: macsec}
            exp_annotations: {summary: "The link from a to 0c is established, but passes no data"}
      - alertname: MeshkeyUnprovenStation
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, network: n, router: a, peer: 0d}
            exp_annotations: {summary: "a is peered with 0d, which has the key and proves no name"}
      - alertname: MeshkeyTwins
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, network: n, twin: a}
            exp_annotations: {summary: "2 router(s) report that the identity of a runs on two daemons"}

  - name: A key change is scraped unevenly; later three routers stray, each in another field
    interval: 1m
    input_series:
      - series: 'meshkey_generation{network="n", router="a"}'
        values: 1x40
      - series: 'meshkey_session{network="n", router="a"}'
        values: 7x40
      - series: 'meshkey_key_index{network="n", router="a"}'
        values: 0x4 1x35
      - series: 'meshkey_generation{network="n", router="b"}'
        values: 1x40
      - series: 'meshkey_session{network="n", router="b"}'
        values: 7x40
      - series: 'meshkey_key_index{network="n", router="b"}'
        values: 0x5 1x34
      - series: 'meshkey_generation{network="n", router="c"}'
        values: 1x40
      - series: 'meshkey_session{network="n", router="c"}'
        values: 7x40
      - series: 'meshkey_key_index{network="n", router="c"}'
        values: 0x5 1x34
      - series: 'meshkey_generation{network="n", router="d"}'
        values: 1x40
      - series: 'meshkey_session{network="n", router="d"}'
        values: 7x40
      - series: 'meshkey_key_index{network="n", router="d"}'
        values: 0x5 1x34
      - series: 'meshkey_generation{network="n", router="index"}'
        values: 1x40
      - series: 'meshkey_session{network="n", router="index"}'
        values: 7x40
      - series: 'meshkey_key_index{network="n", router="index"}'
        values: 0x4 1x14 0x20
      - series: 'meshkey_generation{network="n", router="session"}'
        values: 1x40
      - series: 'meshkey_session{network="n", router="session"}'
        values: 7x19 8x20
      - series: 'meshkey_key_index{network="n", router="session"}'
        values: 0x4 1x35
      - series: 'meshkey_generation{network="n", router="generation"}'
        values: 1x19 2x20
      - series: 'meshkey_session{network="n", router="generation"}'
        values: 7x40
      - series: 'meshkey_key_index{network="n", router="generation"}'
        values: 0x4 1x35
    alert_rule_test:
      - {alertname: MeshkeyRoutersOnDifferentKeys, eval_time: 5m, exp_alerts: []}
      - {alertname: MeshkeyRoutersOnDifferentKeys, eval_time: 11m, exp_alerts: []}
      - {alertname: MeshkeyRoutersOnDifferentKeys, eval_time: 23m, exp_alerts: []}
      - alertname: MeshkeyRoutersOnDifferentKeys
        eval_time: 26m
        exp_alerts:
          - exp_labels: {severity: critical, network: n, router: index}
            exp_annotations: {summary: "index is not on the key of the majority"}
          - exp_labels: {severity: critical, network: n, router: session}
            exp_annotations: {summary: "session is not on the key of the majority"}
          - exp_labels: {severity: critical, network: n, router: generation}
            exp_annotations: {summary: "generation is not on the key of the majority"}

  - name: Only a core needs a share
    interval: 1m
    input_series:
      - series: 'meshkey_has_share{network="n", router="a"}'
        values: 1x9 0x20
      - series: 'meshkey_role{network="n", router="a", role="core"}'
        values: 1x30
      - series: 'meshkey_has_share{network="n", router="b"}'
        values: 0x30
      - series: 'meshkey_role{network="n", router="b", role="core"}'
        values: 0x30
      - series: 'meshkey_role{network="n", router="b", role="generic"}'
        values: 1x30
    alert_rule_test:
      - {alertname: MeshkeyCoreWithoutShare, eval_time: 15m, exp_alerts: []}
      - alertname: MeshkeyCoreWithoutShare
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: warning, network: n, router: a}
            exp_annotations: {summary: "Core a has lost its share"}

  - name: Faults and silence that last
    interval: 1m
    input_series:
      - series: 'meshkey_problems{network="n", router="a"}'
        values: 0 1x40
      - series: 'meshkey_problems{network="n", router="b"}'
        values: 0 1 1 0x40
      - series: 'up{job="meshkey", network="n", router="c"}'
        values: 1 0x40
      - series: 'up{job="meshkey-watch"}'
        values: 1 0x40
    alert_rule_test:
      - {alertname: MeshkeyRouterProblem, eval_time: 5m, exp_alerts: []}
      - {alertname: MeshkeyRouterDown, eval_time: 5m, exp_alerts: []}
      - {alertname: MeshkeyWatchDown, eval_time: 20m, exp_alerts: []}
      - alertname: MeshkeyRouterProblem
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, network: n, router: a}
            exp_annotations: {summary: "a reports a fault, which `meshkey status` spells out"}
      - alertname: MeshkeyRouterDown
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, network: n, router: c, job: meshkey}
            exp_annotations: {summary: "c does not answer"}
      - alertname: MeshkeyWatchDown
        eval_time: 32m
        exp_alerts:
          - exp_labels: {severity: warning, job: meshkey-watch}
            exp_annotations: {summary: "`meshkey watch` does not answer, so nothing replaces a lost core"}

  - name: Only a MACsec switch that was not confirmed counts
    interval: 1m
    input_series:
      - series: 'meshkey_macsec_switches_total{network="n", router="a", outcome="confirmed"}'
        values: 0+1x80
      - series: 'meshkey_macsec_switches_total{network="n", router="a", outcome="unconfirmed"}'
        values: 0x9 1x70
    alert_rule_test:
      - {alertname: MeshkeyMacsecSwitchUnconfirmed, eval_time: 9m, exp_alerts: []}
      - {alertname: MeshkeyMacsecSwitchUnconfirmed, eval_time: 75m, exp_alerts: []}
      - alertname: MeshkeyMacsecSwitchUnconfirmed
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, network: n, router: a, outcome: unconfirmed}
            exp_annotations: {summary: "a changed its MACsec key before a neighbour was ready"}
