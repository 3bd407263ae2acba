package test

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/test/harness"
)

// impatientBalancer passes connections on to a port, and drops one on which that side has been silent for too long.
func impatientBalancer(t *testing.T, to int, patience time.Duration) (port int) {
	port = harness.Port(t)
	listener := must(net.Listen("tcp", fmt.Sprint("127.0.0.1:", port)))(t)
	t.Cleanup(func() { listener.Close() })
	pass := func(near net.Conn) {
		defer near.Close()
		far, err := net.Dial("tcp", fmt.Sprint("127.0.0.1:", to))
		if err != nil {
			return
		}
		defer far.Close()
		go io.Copy(far, near) //nolint:errcheck // either side may close
		for buffer := make([]byte, 32<<10); err == nil; {
			var n int
			_ = far.SetReadDeadline(time.Now().Add(patience))
			n, err = far.Read(buffer)
			_, _ = near.Write(buffer[:n])
		}
	}
	go func() {
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			go pass(near)
		}
	}()
	return port
}

func TestSilentWorkOutlastsABalancersPatience(t *testing.T) {
	const patience, silence = 2*relay.KeepAliveInterval + harness.Leeway, 33
	db, app := harness.NewTarget(t, ""), harness.NewWebTarget(t, true)
	slow := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { time.Sleep(silence * time.Second) }))
	t.Cleanup(slow.Close)
	f := startFleet(t, options{Sections: db.Settings() + app.Settings("admin", "http", fmt.Sprintf("upstream = %q", slow.URL))})
	db.Port, app.Port = impatientBalancer(t, db.Port, patience), impatientBalancer(t, app.Port, patience)
	conn, shell := db.Connect(f.Token), must(f.host.TryDial(impatientBalancer(t, f.host.GatePort, patience), f.Token))(t)
	defer shell.Close()
	session := must(shell.NewSession())(t)
	var (
		work      sync.WaitGroup
		statement error
		command   error
	)
	work.Go(func() { statement = sql(conn, fmt.Sprintf("SELECT pg_sleep(%d)", silence)) })
	work.Go(func() { command = session.Run(fmt.Sprint("sleep ", silence)) })
	equal(t, app.Send("POST", "/", http.Header{client.TokenHeader: {f.Token}}, "").Status, 200)
	work.Wait()
	check(t, errors.Join(statement, command))
}

func TestAHealthCheckOfTheTLSPortIsNotLogged(t *testing.T) {
	certificate, key := harness.Certificate(t)
	w := start(t, options{Manual: true, Server: fmt.Sprintf("tls_cert = %q\ntls_key = %q", harness.File(t, certificate), harness.File(t, key))})
	w.Serve(events.API)
	for _, sent := range []string{"", "", "no TLS at all\n"} {
		conn := must(net.Dial("tcp", strings.TrimPrefix(w.URL, "http://")))(t)
		must(io.WriteString(conn, sent))(t)
		check(t, conn.(*net.TCPConn).CloseWrite())
		_, _ = io.Copy(io.Discard, conn)
		conn.Close()
	}
	eventually(t, w.Logs.Has("does not look like a TLS handshake"))
	equal(t, strings.Count(w.Logs.String(), "TLS handshake error"), 1)
}

func TestAnIdleConnectSignsInOnlyAFewTimes(t *testing.T) {
	r := startRelayed(t, options{Sections: emergencyAccounts("")})
	term := terminal{t, t.TempDir(), []string{
		"BREAKGLASS_SERVER=" + r.World.URL, "BREAKGLASS_EMERGENCY_KEY=" + rootKey, "BREAK_GLASS_TOKEN=" + r.Token, "SSL_CERT_FILE=" + r.Authority,
	}}
	term.run("connect", harness.TargetName, "--", "sleep", "3").Want(t, 0)
	equal(t, count[events.FallbackSignedIn](r.World) <= 3, true)
}

func TestTextThatIsNotUTF8IsRefusedAndALinkNamesASession(t *testing.T) {
	w := start(t, options{Sections: emergencyAccounts("")})
	term := terminal{t, t.TempDir(), []string{"BREAKGLASS_SERVER=" + w.URL, "BREAKGLASS_EMERGENCY_KEY=" + rootKey}}
	request := []string{"request", "--no-browser", "--incident", "INC-7", "--reason"}
	term.run(append(request, "Pr\xfcfung der Datenbank nach dem Ausfall")...).Want(t, 2, "--reason is not valid UTF-8")
	earlier := w.With("emergency:root", "X-Emergency-Key", rootKey).Enrolled().Granted()
	for _, session := range []string{w.Origin + "/sessions/" + earlier.SessionID, earlier.Token} {
		term.run(append(request, ask.Reason, "--renews", session)...).Want(t, 1, "touch your passkey")
	}
}

func TestACommandWaitsOutARestart(t *testing.T) {
	w := start(t, options{Sections: emergencyAccounts("")})
	access := w.Admin(alice).Granted()
	w.Main.Kill()
	term := terminal{t, t.TempDir(), []string{"BREAKGLASS_SERVER=" + w.URL, "BREAKGLASS_EMERGENCY_KEY=" + rootKey}}
	revoking := harness.Begin(t, term.command("revoke", access.SessionID, "--reason", "not expected"))
	revoking.Shows("in case it is restarting")
	w.Serve(events.Roles()...)
	revoking.Result().Want(t, 0, "Revoked "+access.SessionID)
}

func TestDoctorWaitsForSilentTargetsTogether(t *testing.T) {
	silent := must(net.Listen("tcp", "127.0.0.1:0"))(t)
	defer silent.Close()
	var targets string
	for i := range 20 { // in turn, they would outlast the test's patience
		targets += harness.NewWebTarget(t, false).Settings(fmt.Sprint("app-", i), "http", fmt.Sprintf(`upstream = "https://%s"`, silent.Addr()))
	}
	w := start(t, options{Manual: true, Sections: targets})
	w.Host("doctor").Want(t, 1, "Waiting for targets", "target app-0 ", "target app-19")
}

func TestALongLogIsReadWithNoMessageDropped(t *testing.T) {
	w := start(t, options{Manual: true, Unchecked: true})
	w.Serve(events.API)
	w.Admin(alice).Fill(100)
	read := 0
	for _, err := range w.Log().Read(w.Context(), 0, events.Everything) {
		check(t, err)
		if read++; read == 1 { // a slow reader, to which NATS sends heartbeats behind its full batch
			time.Sleep(2500 * time.Millisecond)
		}
	}
	equal(t, read > 600, true)
	check(t, w.Conn().JS.Conn().LastError())
}
