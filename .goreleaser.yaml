version: 2

builds:
  - main: ./cmd/breakglass
    env: [CGO_ENABLED=0]
    flags: [-trimpath]
    ldflags: ["-s -w -X main.version={{ .Version }}"]
    mod_timestamp: "{{ .CommitTimestamp }}"
    goos: [linux, darwin]
    goarch: [amd64, arm64]

archives:
  - files: [README.md, docs, deploy]

checksum:
  name_template: SHA256SUMS
