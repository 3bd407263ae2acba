package cli

import (
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/breakglass/breakglass/client"
)

// A request wakes ops, so connect finds every mistake that it can before it makes one.
func TestAMistakeAsksForNoGrant(t *testing.T) {
	isolate(t)
	plain, untrusted := httptest.NewServer(nil), httptest.NewTLSServer(nil)
	defer plain.Close()
	defer untrusted.Close()
	at := func(name, kind string, gate *httptest.Server) client.Target {
		return client.Target{Name: name, Kind: kind, Scope: "org", OpenedBy: []string{"org"}, Address: gate.Listener.Addr().String(), URL: gate.URL}
	}
	unlisted := at("fleet", "ssh", plain)
	unlisted.Unlisted = "web-9 is not among this target's hosts"
	targets := []client.Target{at("shop", "http", plain), at("wiki", "http", untrusted), at("prod", "kubernetes", plain), at("cache", "redis", plain), at("db", "postgres", plain), unlisted}
	api := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/v1/targets" {
			t.Errorf("it called %s %s", r.Method, r.URL)
		}
		_ = json.NewEncoder(w).Encode(client.TargetList{Targets: targets})
	}))
	defer api.Close()

	for want, c := range map[string]Connection{
		"your targets are: shop, wiki":              {Target: "absent"},
		`targets of kind "redis"`:                   {Target: "cache"},
		"unknown authority":                         {Target: "wiki"},
		"kubectl sends no token":                    {Target: "prod"},
		"only an ssh target uses":                   {Target: "shop", Destination: "root@web-1"},
		"a database target does not use LOGIN@HOST": {Target: "db", Destination: "root@web-1"},
		"name a login and a host":                   {Target: "fleet"},
		"write the host as LOGIN@HOST":              {Target: "fleet", Destination: "-oProxyCommand=x@web-1"},
		"web-9 is not among":                        {Target: "fleet", Destination: "root@web-9"},
		"executable file not found":                 {Target: "Shop", Command: []string{"no-such-program"}},
		`the scope "billing" would not open`:        {Target: "shop", Request: client.Request{Scope: "billing"}},
	} {
		c.Request.IncidentRef, c.Request.Reason = "INC-7", "the primary database refuses all writes"
		if _, err := must(Connect(api.URL)).Connect(t.Context(), c, io.Discard); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: got %v, want %q", c, err, want)
		}
	}
}

func TestPsqlsOwnSettingsCannotSendTheTokenElsewhere(t *testing.T) {
	own := []string{"PGHOSTADDR=192.0.2.1", "PGSERVICE=other", "PGSSLMODE=disable", "PGAPPNAME=mine"}
	got := postgresWay{host: "gate", port: "5433", database: "orders", authority: "ca.pem"}.environment(own, "token")
	want := []string{
		"PGAPPNAME=mine", "PGHOST=gate", "PGPORT=5433", "PGDATABASE=orders", "PGUSER=breakglass@orders", "PGPASSWORD=token",
		"PGSSLMODE=verify-full", "PGSSLROOTCERT=ca.pem", "PGGSSENCMODE=disable",
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
}

func TestACommandAfterADestinationRunsOnThatHost(t *testing.T) {
	for destination, want := range map[string]string{"": "uptime", "root@web-1": "ssh -p 22 -- root@web-1 uptime", "root@web-1+2200": "ssh -p 2200 -- root@web-1 uptime"} {
		if got := strings.Join(sshWay{dir: t.TempDir(), destination: destination}.command([]string{"uptime"}), " "); got != want {
			t.Errorf("%q: got %q", destination, got)
		}
	}
}
