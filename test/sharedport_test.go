package test

import (
	"crypto/tls"
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/test/harness"
)

func TestDatabasesShareAPort(t *testing.T) {
	port, orders, billing := harness.Port(t), harness.Database(t), harness.Database(t)
	nameOf := func(upstream string) string { return must(pgx.ParseConfig(upstream))(t).Database }
	w := start(t, options{Sections: targetAt(port, "orders", "postgres", orders) + targetAt(port, "billing", "postgres", billing) +
		targetAt(port, "any", "postgres", strings.Replace(billing, "/"+nameOf(billing)+"?", "/?", 1))})
	admin := w.Admin(alice)
	access, ended := admin.Granted(), admin.Granted()
	must(admin.Revoke(t.Context(), ended.SessionID, "done"))(t)
	for asked, want := range map[string]string{
		"orders": orders, "billing": billing, "orders/" + nameOf(orders): orders, "any/" + nameOf(billing): billing,
		nameOf(billing) + "&user=" + url.QueryEscape("breakglass@any"): billing, "&user=orders": orders,
	} {
		equal(t, valueOf(t, harness.Connect(t, databaseAt(port, asked, access.Token)), "SELECT current_database()"), nameOf(want))
	}
	wantPgError(t, tryDatabase(t, databaseAt(port, "orders/"+nameOf(billing), access.Token)), "28000", "opens only")
	wantPgError(t, tryDatabase(t, databaseAt(port, "billing&user=breakglass%40orders", access.Token)), "28000", "opens only")
	wantPgError(t, tryDatabase(t, databaseAt(port, "absent", access.Token)), "28000", "TARGET/DATABASE")
	for _, token := range []string{"guess", ended.Token} {
		told := func(name string) string {
			_, words, _ := strings.Cut(tryDatabase(t, databaseAt(port, name, token)).Error(), "FATAL")
			return words
		}
		equal(t, told("absent"), told("billing"))
		contains(t, told("absent"), "SQLSTATE 28")
	}
}

func TestCancelOnASharedPortReachesItsOwnTarget(t *testing.T) {
	here, there, orders, billing := harness.Port(t), harness.Port(t), harness.Database(t), harness.Database(t)
	targets := func(port int) string {
		return targetAt(port, "orders", "postgres", orders) + targetAt(port, "billing", "postgres", billing)
	}
	w := start(t, options{Sections: targets(here)})
	w.SetSections(targets(there))
	w.Serve(events.Gate)
	token := w.Admin(alice).Granted().Token
	bystander, direct := harness.Connect(t, databaseAt(here, "orders", token)), harness.Connect(t, billing)
	undisturbed := bystander.PgConn().Exec(t.Context(), "SELECT pg_sleep(600)")
	for _, port := range []int{here, there} {
		conn := harness.Connect(t, databaseAt(here, "billing", token))
		ended := make(chan error, 1)
		go func() { ended <- sql(conn, "SELECT pg_sleep(600)") }()
		const sleeping = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'PgSleep'"
		harness.AwaitValue(t, direct, sleeping, "1")
		eventually(t, func() error {
			harness.SendCancel(t, port, conn)
			return errIf(valueOf(t, direct, sleeping) != "0", "it still runs")
		})
		wantPgError(t, <-ended, "57014")
		equal(t, valueOf(t, harness.Connect(t, orders), sleeping), "1")
	}
	harness.SendCancel(t, here, bystander)
	wantPgError(t, undisturbed.Close(), "57014")
}

func TestApplicationsShareAPort(t *testing.T) {
	port := harness.Port(t)
	app := func(name string, more ...string) string {
		return targetAt(port, name, "http", namedServer(t, name), append(more, fmt.Sprintf("address = \"%s.localhost:%d\"", name, port))...)
	}
	wiki, shop := app("wiki", "reads_pass = true"), app("shop")
	w := start(t, options{Sections: wiki + shop})
	token := w.Admin(alice).Granted().Token
	for host, want := range map[string]string{"wiki.localhost": "wiki", fmt.Sprint("SHOP.localhost.:", port): "shop"} {
		contains(t, askHost(t, port, host, "POST", client.TokenHeader, token).Body, want)
	}
	wantProblem(t, askHost(t, port, "absent.localhost", "GET", client.TokenHeader, token).Err(), 404, "not_found", "absent.localhost")
	for _, header := range [][]string{nil, {client.TokenHeader, "guess"}, {"Accept", "text/html", "Sec-Fetch-Mode", "navigate"}} {
		told := func(name string) string {
			reply := askHost(t, port, fmt.Sprint(name, ".localhost:", port), "GET", header...)
			return strings.ReplaceAll(fmt.Sprint(reply.Status, reply.Header.Get("Location"), reply.Body), name, "NAME")
		}
		equal(t, told("none"), told("shop"))
	}
	w.Reload(w.Main, wiki)
	equal(t, askHost(t, port, "shop.localhost", "DELETE", client.TokenHeader, token).Status, 404)
}

func TestClustersShareAPortWithTheirOwnCertificates(t *testing.T) {
	t.Parallel()
	c := harness.NewCluster(t)
	certificate, key := harness.Certificate(t)
	other := targetAt(c.Gate.Port, "other", "kubernetes", "https://127.0.0.1:1", fmt.Sprintf("token_file = %q\naddress = \"other.localhost:%d\"\ntls_cert = %q\ntls_key = %q",
		c.Path("token"), c.Gate.Port, harness.File(t, certificate), harness.File(t, key)))
	w := harness.Start(t, options{Sections: c.Gate.Settings("prod", "kubernetes", c.Account()) + other})
	harness.Finish(t, c.Kubectl(w.Admin(alice).Granted().Token, "exec", "web-1", "--", "echo", "from prod")).Want(t, 0, "from prod")
	conn := must(tls.Dial("tcp", c.Gate.Address(), &tls.Config{ServerName: "other.localhost", InsecureSkipVerify: true}))(t)
	defer conn.Close()
	equal(t, conn.ConnectionState().PeerCertificates[0].Raw, must(tls.X509KeyPair([]byte(certificate), []byte(key)))(t).Certificate[0])
}

func TestTargetIsFoundAmongHundreds(t *testing.T) {
	port, app := harness.Port(t), namedServer(t, "app")
	var targets strings.Builder
	for i := range 300 {
		targets.WriteString(targetAt(port, fmt.Sprint("app-", i), "http", app, fmt.Sprintf("address = \"app-%d.localhost:%d\"\ndescription = \"Shop number %[1]d\"", i, port)))
	}
	ledger := targetAt(harness.Port(t), "ledger-db", "postgres", harness.Database(t), `description = "<b>Payments</b>, primary"`)
	targets.WriteString(strings.Replace(ledger, `"org"`, `"payments"`, 1))
	w := start(t, options{Sections: targets.String(), Policy: "[[policy.scopes]]\nname = \"org\"\n[[policy.scopes]]\nname = \"payments\""})
	b := enrolledBrowser(t, w)
	term := terminal{t: t, home: t.TempDir()}
	login := term.begin("login", "--server", w.Origin)
	b.Go(login.link)
	b.Click("main form > button")
	login.result().Want(t, 0)
	lacks(t, term.run("targets", "PRIMARY", "postgres").Want(t, 0, "ledger-db", "<b>Payments</b>, primary").Stdout, "app-")
	term.run("connect", "legder-db", "--incident", "x", "--reason", ask.Reason).Want(t, 1, "did you mean ledger-db?")
	term.run("connect", "warehouse", "--incident", "x", "--reason", ask.Reason).Want(t, 1, "breakglass targets WORD")
	equal(t, len(w.Messages(events.KindSession.All())), 0)

	// nginx refuses an answer whose headers pass 4 KiB.
	check(t, errIf(len(fmt.Sprint(w.User(alice, "platform-admins").Send("GET", "/request", "").Header)) > 2<<10, "the headers grow with the targets"))
	b.Go(w.Origin + "/request")
	b.Sees("It opens", "app-0 · http", "Shop number 0", "There are 294 more")
	b.Paste("#request [data-find-target]", "payments primary")
	b.Sees("<b>Payments</b>, primary")
	b.Inspect("request-search")
	b.Click("#opens li:not([hidden]) button")
	equal(t, b.Eval(`document.querySelector("[name=scope]").value`), "payments")

	b.Go(w.Origin + "/request")
	b.Paste("[name=reason]", ask.Reason)
	b.Paste("[name=incident_ref]", "INC-7")
	b.Click("#request > button")
	b.Sees("You have access")
	b.Inspect("token-search")
	b.Paste("#token [data-find-target]", "number 287")
	b.Click("#token [data-enters]:not([hidden]) button")
	b.Until(`location.hostname == "app-287.localhost" && document.body.innerText.startsWith("app")`)
}
