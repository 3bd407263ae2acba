PREFIX ?= $(if $(filter 0,$(shell id -u)),/usr/local,$(HOME)/.local)
LINT_VERSION := v2.15.0
LINT := bin/golangci-lint-$(LINT_VERSION)

.PHONY: build run test lint bench chaos install clean

build:
	CGO_ENABLED=0 go build -o bin/breakglass ./cmd/breakglass

# dev still grants without Postgres, and says so.
run: build
	@scripts/need postgres || true
	@exec bin/breakglass dev --dir .dev

test:
	@scripts/need cc postgres nginx caddy promtool slapd chromium
	go test -race -parallel 6 -timeout 20m ./...

lint: $(LINT)
	$(LINT) run ./...

# Built apart from go.mod, so that the product does not depend on its linter.
$(LINT):
	GOBIN=$(CURDIR)/bin go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
	mv bin/golangci-lint $@

bench:
	@scripts/need postgres
	go test -run '^$$' -bench '$(or $(BENCH),.)' -benchtime 1x -timeout 60m ./test

# A seed replays the same faults. `make chaos FAULTS=500` takes about half an hour.
chaos:
	@scripts/need postgres caddy
	go test -v -run 'TestChaos$$' -timeout 0 ./test -args -faults $(or $(FAULTS),60) -seed $(or $(SEED),$(shell date +%s))

install: build
	install -d $(DESTDIR)$(PREFIX)/bin
	install bin/breakglass $(DESTDIR)$(PREFIX)/bin/breakglass

clean:
	rm -rf bin dist .dev
