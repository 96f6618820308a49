groups:
  - name: meshkey
    rules:
      # One number for a key, small enough for a float to hold exactly. A key index is below 2^17.
      - record: router:meshkey_key_position
        expr: (meshkey_generation * 2^20 + meshkey_session) * 2^17 + meshkey_key_index

      # By the median, so that one router behind a bad link does not speak for the service.
      # A service that was built with no spare core is not at risk while all of it is up.
      - alert: MeshkeyQuorumAtRisk
        expr: |
          quantile by (network) (0.5, (meshkey_cores_reachable - meshkey_threshold) and meshkey_cores > 0) < 1
          and
          quantile by (network) (0.5, (meshkey_cores > 0) - meshkey_cores_reachable) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The key service has no core to spare

      - alert: MeshkeyQuorumLost
        expr: meshkey_quorum_reachable == 0 and meshkey_cores > 0
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.router }} cannot reach a quorum of cores"

      # A healthy router fetches the next session with at least 15 minutes left, or with a quarter
      # of a session if that is less. The second condition keeps short sessions quiet.
      - alert: MeshkeyKeyMaterialRunningOut
        expr: |
          0 < meshkey_key_material_seconds < 720
          and
          meshkey_key_material_seconds < max_over_time(meshkey_key_material_seconds[2h]) / 7
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.router }} has failed to fetch the next session"

      - alert: MeshkeyKeyMaterialExhausted
        expr: meshkey_key_material_seconds == 0 and meshkey_cores > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.router }} has no key material left, and has stopped rotating"

      # A router authenticates once a session, by default once a day: too rarely for a quantile.
      - alert: MeshkeySlowAuthentication
        expr: |
          increase(meshkey_auth_latency_seconds_sum[1d])
          / increase(meshkey_auth_latency_seconds_count[1d]) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.router }} takes {{ $value | humanizeDuration }} to authenticate"

      # The series is born at 1, with the first lie, and `increase` does not see that.
      # Each router counts once, however many series it exports.
      - record: core:meshkey_accusers
        expr: |
          count by (network, core) (count by (network, core, router) (
            increase(meshkey_bad_partials_total[1d]) > 0
            or
            (meshkey_bad_partials_total > 0 unless last_over_time(meshkey_bad_partials_total[1d] offset 1d))
          ))

      - alert: MeshkeyLyingCore
        expr: core:meshkey_accusers > 1
        labels: {severity: critical}
        annotations:
          summary: "Core {{ $labels.core }} sent wrong partials to {{ $value }} routers"

      - alert: MeshkeyCoreAccused
        expr: core:meshkey_accusers == 1
        labels: {severity: warning}
        annotations:
          summary: "One router claims that core {{ $labels.core }} sent it a wrong partial"

      - alert: MeshkeyPartialsMissing
        expr: count by (network, core) (count by (network, core, router) (meshkey_partials_missing)) > 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Core {{ $labels.core }} answers {{ $value }} routers without its partial"

      # This and the next go by the median, since every router has the same manifest.
      - alert: MeshkeyRevocationInGrace
        expr: quantile by (network) (0.5, meshkey_revocation_grace_seconds) > 0
        labels: {severity: warning}
        annotations:
          summary: "A revoked router has the mesh's key for another {{ $value | humanizeDuration }}"

      - alert: MeshkeyRevocationsFillingUp
        expr: quantile by (network) (0.5, meshkey_revocations_fill) > 0.7
        labels: {severity: warning}
        annotations:
          summary: "Revocations take {{ $value | humanizePercentage }} of their room: `meshkey status` says what to do"

      - alert: MeshkeyRevokedStation
        expr: |
          meshkey_sae_revoked_station{state="blocked"}
          or
          (meshkey_sae_revoked_station unless on (network, router) meshkey_revocation_grace_seconds > 0)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.router }} reports that the revoked {{ $labels.member }} has its key, and is {{ $labels.state }}"

      - alert: MeshkeyUnprovenStation
        expr: meshkey_link_unproven
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.router }} is peered with {{ $labels.peer }}, which has the key and proves no name"

      # Under macsec any stranger can peer, so there only the radios of our own routers count.
      - alert: MeshkeyMuteLink
        expr: |
          meshkey_link_mute{backend="sae"}
          or
          (meshkey_link_mute and on (network, peer) label_replace(meshkey_radio, "peer", "$1", "address", "(.*)"))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The link from {{ $labels.router }} to {{ $labels.peer }} is established, but passes no data"

      - alert: MeshkeyTwins
        expr: count by (network, twin) (count by (network, twin, router) (meshkey_twin))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} router(s) report that the identity of {{ $labels.twin }} runs on two daemons"

      - alert: MeshkeyRoutersOnDifferentKeys
        expr: |
          router:meshkey_key_position
          != on (network) group_left
          quantile by (network) (0.5, router:meshkey_key_position)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.router }} is not on the key of the majority"

      - alert: MeshkeyCoreWithoutShare
        expr: meshkey_has_share == 0 and ignoring (role) meshkey_role{role="core"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Core {{ $labels.router }} has lost its share"

      - alert: MeshkeyMacsecSwitchUnconfirmed
        expr: increase(meshkey_macsec_switches_total{outcome="unconfirmed"}[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.router }} changed its MACsec key before a neighbour was ready"

      - alert: MeshkeyRouterProblem
        expr: meshkey_problems > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.router }} reports a fault, which `meshkey status` spells out"

      - alert: MeshkeyRouterDown
        expr: up{job="meshkey"} == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.router }} does not answer"

      - alert: MeshkeyWatchDown
        expr: up{job="meshkey-watch"} == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "`meshkey watch` does not answer, so nothing replaces a lost core"
