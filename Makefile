PREFIX ?= $(if $(filter 0,$(shell id -u)),/usr/local,$(HOME)/.local)
LINT_VERSION := v2.15.0
LINT := bin/golangci-lint-$(LINT_VERSION)
NFPM_VERSION := v2.48.0
NFPM := bin/nfpm-$(NFPM_VERSION)
COMPOSE_VERSION := v2.40.3
COMPOSE := bin/docker-compose-$(COMPOSE_VERSION)

PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64
DIST ?= dist
# A tag like v1.2.3 gives 1.2.3. With none, the commit's time keeps later packages newer.
VERSION ?= $(or $(patsubst v%,%,$(shell git describe --tags --exact-match 2>/dev/null)),$(shell TZ=UTC git log -1 --date=format-local:%Y%m%d%H%M%S --format=0.0.%cd.%h 2>/dev/null),0.0)

# Every release, oldest first. What each one offered and stored must keep working.
RELEASES := 1b9de6a 457c550

.PHONY: build run test test-short test-compose test-package compat lint bench chaos screenshot dist install clean

build:
	CGO_ENABLED=0 go build -o bin/breakglass ./cmd/breakglass

# dev still grants without Postgres, and says so.
run:
	@[ -x bin/breakglass ] || echo "The first build downloads and compiles everything, which takes a few minutes."
	@$(MAKE) --no-print-directory build
	@scripts/need postgres || true
	@exec bin/breakglass dev --dir .dev $(if $(filter command line,$(origin PORT)),--port $(PORT))

PACKAGES = $$(go list ./... | grep -v '/breakglass/test$$')

# Fills Go's build cache, so that no test has to wait for the stand-in cluster to compile.
define BUILD_CLUSTER
CGO_ENABLED=0 go build -C test/kube -o /dev/null ./apiserver
scripts/have-kubectl || CGO_ENABLED=0 go build -C test/kube -o /dev/null ./kubectl
endef

# The race detector makes pure arithmetic ten times as slow, and can find nothing in it.
ARITHMETIC := crypto/internal/fips140/edwards25519/... crypto/internal/fips140/nistec/... crypto/internal/fips140/bigmod golang.org/x/crypto/argon2
RACE := -race $(ARITHMETIC:%=-gcflags=%=-race=false)

# One after the other, so that compiling takes no time from an installation that has a deadline.
# The second is never cached, since Go cannot see that it depends on cmd/ and on other programs.
test:
	@scripts/need cc postgres nginx caddy promtool slapd pgbouncer chromium sshd ssh rsync ansible sshpass asciinema vim top zsh fish plink haproxy dropbear mariadbd sysbench pymysql
	$(BUILD_CLUSTER)
	go test $(RACE) $(PACKAGES)
	go test $(RACE) -count 1 -parallel 8 -timeout 40m ./test

test-short:
	go test $(PACKAGES)

# These two need Docker. The first builds Compose itself where Docker has only the old docker-compose, or none.
test-compose:
	@docker compose version >/dev/null 2>&1 || $(MAKE) --no-print-directory $(COMPOSE)
	go test -tags shipped -count 1 -timeout 40m ./test/shipped -run Compose -args -compose $(abspath $(COMPOSE))

test-package:
	go test -tags shipped -count 1 -timeout 40m ./test/shipped -run Package

# Its go.mod has a directive that `go install` refuses.
$(COMPOSE):
	rm -rf bin/compose && mkdir -p bin/compose
	cd bin/compose && go mod init compose && go get github.com/docker/compose/v2/cmd@$(COMPOSE_VERSION) \
		&& CGO_ENABLED=0 go build -buildvcs=false -o $(abspath $@) github.com/docker/compose/v2/cmd

compat: $(RELEASES:%=bin/releases/%/breakglass)
	@scripts/need postgres sshd ssh
	$(BUILD_CLUSTER)
	go test -tags compat -count 1 -timeout 30m ./test/compat -args $(abspath $(^D))

bin/releases/%/breakglass:
	@git cat-file -e '$*^{commit}' 2>/dev/null || { \
		echo "make compat builds release $* from git history, which this checkout lacks." >&2; \
		echo "Clone the repository, or in a shallow clone run: git fetch --unshallow" >&2; exit 1; }
	rm -rf $(@D) && mkdir -p $(@D)
	git archive $* | tar -x -C $(@D)
	cd $(@D) && CGO_ENABLED=0 go build -buildvcs=false -o breakglass ./cmd/breakglass

lint: $(LINT)
	$(LINT) run ./...
	cd test/kube && CGO_ENABLED=0 ../../$(LINT) run ./...

# Built apart from go.mod, so that the product does not depend on its linter.
$(LINT):
	GOBIN=$(CURDIR)/bin go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
	mv bin/golangci-lint $@

bench:
	@scripts/need postgres pgbouncer sshd ssh nginx haproxy mariadbd sysbench
	go test -v -run '^$$' -bench '$(or $(BENCH),.)' -benchtime 1x -timeout 60m ./test

# A seed replays the same faults. ONLY=leader picks kinds by a pattern, and PACE=4 quarters the load.
chaos:
	@scripts/need postgres caddy sshd mariadbd
	go test -v -run 'TestChaos$$' -timeout 0 ./test -args -only '$(ONLY)' -pace $(or $(PACE),1) -faults $(or $(FAULTS),60) -seed $(or $(SEED),$(shell date +%s))

# The README's picture is a page of the console's own test.
screenshot:
	@scripts/need postgres nginx chromium
	mkdir -p bin/screenshots
	SCREENSHOTS=$(CURDIR)/bin/screenshots go test -count 1 ./test -run '^TestConsoleFromRefusalToReview$$'
	cp bin/screenshots/session-review-desktop.png docs/session.png

dist: build $(NFPM)
	VERSION=$(VERSION) NFPM=$(NFPM) DIST=$(DIST) scripts/dist $(PLATFORMS)

$(NFPM):
	GOBIN=$(CURDIR)/bin go install github.com/goreleaser/nfpm/v2/cmd/nfpm@$(NFPM_VERSION)
	mv bin/nfpm $@

install: build
	install -d $(DESTDIR)$(PREFIX)/bin
	install bin/breakglass $(DESTDIR)$(PREFIX)/bin/breakglass

clean:
	rm -rf bin dist .dev
