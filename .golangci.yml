version: "2"
run:
  build-tags: [compat, shipped]
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - gocritic
    - misspell
    - nilerr
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
  settings:
    # Each place in internal/ imports only those below it in docs/internals/architecture.md. A rule names the place that it keeps out.
    depguard:
      rules:
        dev:
          files: ["**/internal/{host,server,config,relay,cli,console,identity,forensics,store,view,grant,base}/**", "**/{services,alerting,events,projections,webauthn}/**", "!$test"]
          deny: [{pkg: github.com/breakglass/breakglass/internal/dev}]
        host:
          files: ["**/internal/{server,config,relay,cli,console,identity,forensics,store,view,grant,base}/**", "**/{services,alerting,events,projections,webauthn}/**", "!$test"]
          deny: [{pkg: github.com/breakglass/breakglass/internal/host}]
        server:
          files: ["**/internal/{config,relay,cli,console,identity,forensics,store,view,grant,base}/**", "**/{services,alerting,events,projections,webauthn}/**", "!$test"]
          deny: [{pkg: github.com/breakglass/breakglass/internal/server}]
        config:
          files: ["**/internal/{relay,cli,console,identity,forensics,store,view,grant,base}/**", "**/{services,alerting,events,projections,webauthn}/**", "!$test"]
          deny: [{pkg: github.com/breakglass/breakglass/internal/config}]
        relay:
          files: ["**/internal/{cli,console,identity,forensics,store,view,grant,base}/**", "!$test"]
          deny: [{pkg: github.com/breakglass/breakglass/internal/relay}]
        cli:
          files: ["**/internal/{console,identity,forensics,store,view,grant,base}/**", "!$test"]
          deny: [{pkg: github.com/breakglass/breakglass/internal/cli}]
        console:
          files: ["**/internal/{cli,identity,forensics,store,view,grant,base}/**", "!$test"]
          deny: [{pkg: github.com/breakglass/breakglass/internal/console}]
        identity:
          files: ["**/internal/{cli,console,forensics,store,view,grant,base}/**", "!$test"]
          deny: [{pkg: github.com/breakglass/breakglass/internal/identity}]
        forensics:
          files: ["**/internal/{cli,console,store,view,grant,base}/**", "!$test"]
          deny: [{pkg: github.com/breakglass/breakglass/internal/forensics}]
        store:
          files: ["**/internal/{cli,console,view,grant,base}/**", "!$test"]
          deny: [{pkg: github.com/breakglass/breakglass/internal/store}]
        view:
          files: ["**/internal/{grant,base}/**", "!$test"]
          deny: [{pkg: github.com/breakglass/breakglass/internal/view}]
        grant:
          files: ["**/internal/base/**", "!$test"]
          deny: [{pkg: github.com/breakglass/breakglass/internal/grant}]
        client:
          files: ["**/internal/grant/**", "**/events/**", "!$test"]
          deny: [{pkg: github.com/breakglass/breakglass/client}, {pkg: github.com/breakglass/breakglass/internal/base/web}]
        test:
          files: ["**/{cmd,internal,services,alerting,events,projections,webauthn}/**", "!$test"]
          deny: [{pkg: github.com/breakglass/breakglass/test}]
    gocritic:
      disabled-checks:
        - mapKey # test tables hold untidy input on purpose
    misspell:
      locale: UK
      mode: restricted
      ignore-rules: [authorize, authorized, authorizes, authorizing, sanitize] # the names of functions
  exclusions:
    presets:
      - std-error-handling
formatters:
  enable:
    - gofmt
    - goimports
  settings:
    goimports:
      local-prefixes:
        - github.com/breakglass/breakglass
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
