package harness

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/dev/localpg"
	"github.com/breakglass/breakglass/internal/grant"
)

// TargetName is that of a [Target].
const TargetName = "orders-db"

// A Target is a real database, and the settings that put it behind a gate with TLS.
type Target struct {
	t testing.TB
	// Upstream reaches it directly, and Authority is the file of the gate's certificate.
	Upstream, Authority, key string
	Port                     int
	// Plain leaves TLS out.
	Plain bool
}

// NewTarget makes an empty database. With an upstream, it takes that one instead.
func NewTarget(t testing.TB, upstream string) *Target {
	certificate, key := Certificate(t)
	if upstream == "" {
		upstream = Database(t)
	}
	return &Target{t, upstream, File(t, certificate), File(t, key), Port(t), false}
}

// Settings is for [Options.Sections].
func (d *Target) Settings() string {
	settings := fmt.Sprintf("[[targets]]\nname = %q\nkind = \"postgres\"\nscope = \"org\"\nlisten = \"127.0.0.1:%d\"\naddress = \"127.0.0.1:%[2]d\"\nupstream = %q\n",
		TargetName, d.Port, d.Upstream)
	if d.Plain {
		return settings
	}
	return settings + fmt.Sprintf("tls_cert = %q\ntls_key = %q\n", d.Authority, d.key)
}

// URL reaches the database through the gate.
func (d *Target) URL(token string) string {
	mode := "verify-full&sslrootcert=" + d.Authority
	if d.Plain {
		mode = "disable"
	}
	return fmt.Sprintf("postgres://anyone:%s@127.0.0.1:%d/%s?sslmode=%s", token, d.Port, TargetName, mode)
}

// Connect opens a connection through the gate, which ends with the test.
func (d *Target) Connect(token string) *pgx.Conn { return Connect(d.t, d.URL(token)) }

// Direct opens one to the database itself.
func (d *Target) Direct() *pgx.Conn { return Connect(d.t, d.Upstream) }

// Value returns the first value that a query gives, as text.
func Value(t testing.TB, conn *pgx.Conn, sql string) string {
	t.Helper()
	results := Must(conn.PgConn().Exec(context.Background(), sql).ReadAll())(t)
	return string(results[len(results)-1].Rows[0][0])
}

// AwaitValue waits until a query gives a value.
func AwaitValue(t testing.TB, conn *pgx.Conn, sql, want string) {
	t.Helper()
	Eventually(t, func() error {
		if got := Value(t, conn, sql); got != want {
			return fmt.Errorf("%s gives %s, not %s", sql, got, want)
		}
		return nil
	})
}

// WantPgError fails the test unless err is an error of Postgres's protocol, with this code and all the words.
func WantPgError(t testing.TB, err error, code string, words ...string) {
	t.Helper()
	told, ok := errors.AsType[*pgconn.PgError](err)
	for _, word := range words {
		ok = ok && strings.Contains(told.Message, word)
	}
	if !ok || told.Code != code {
		t.Fatalf("got %v, want %s with %q", err, code, words)
	}
}

// PostgresTool returns one of Postgres's own programs, such as psql, with none of the test's settings.
func PostgresTool(t testing.TB, name string, args ...string) *exec.Cmd {
	return CommandOf(t, Must(localpg.Program(name))(t), args...)
}

// SecureDatabase starts a server of its own that takes only TLS, and returns its URL and the file of its certificate.
func SecureDatabase(t testing.TB) (url, authority string) {
	pg := Must(localpg.New(t.Context()))(t)
	t.Cleanup(pg.Close)
	certificate, key := Certificate(t)
	admin := Connect(t, pg.URL("postgres"))
	for name, content := range map[string]string{"server.crt": certificate, "server.key": key, "pg_hba.conf": "hostssl all all all scram-sha-256"} {
		// The server's own user must write them.
		Must(admin.Exec(t.Context(), fmt.Sprintf("COPY (SELECT unnest(string_to_array('%s', E'\\n'))) TO PROGRAM 'umask 077; cat > %s'", content, name)))(t)
	}
	Must(admin.Exec(t.Context(), "ALTER SYSTEM SET ssl = on"))(t)
	pg.Stop()
	Check(t, pg.Start(t.Context()))
	return strings.TrimSuffix(pg.URL("postgres"), "?sslmode=disable"), File(t, certificate)
}

// Relayed returns the uses of targets in the log, each with its result.
func (w *World) Relayed() (uses []grant.JudgedUse) {
	var joiner grant.ResultJoiner
	st := grant.NewState()
	for _, m := range w.Messages(events.Everything) {
		e, err := w.Open(m)
		if batch, ok := e.Data.(events.GrantUsed); st.Admit(m, e, err) == nil && ok {
			complete, _ := joiner.Add(m.Seq, st.Judge(m.Seq, batch), batch.Results)
			uses = append(uses, complete...)
		}
	}
	return append(uses, joiner.Flush()...)
}

// AwaitRelayed waits until the log has a use for each line, which is its path or CONNECT, " → ", and its result or else its outcome.
func (w *World) AwaitRelayed(lines ...string) {
	w.T.Helper()
	Eventually(w.T, func() error {
		all := "\n"
		for _, u := range w.Relayed() {
			all += cmp.Or(u.Path, u.Method) + " → " + cmp.Or(u.Result, string(u.Outcome)) + "\n"
		}
		for _, line := range lines {
			if !strings.Contains(all, "\n"+line+"\n") {
				return fmt.Errorf("%q is not in:%.4000s", line, all)
			}
		}
		return nil
	})
}

// Recorded returns all of a session's recordings as one text, once each has ended.
func (p *Person) Recorded(id string) string {
	p.w.T.Helper()
	Eventually(p.w.T, func() error {
		list, err := p.Recordings(p.w.Context(), id)
		for _, r := range list {
			if r.EndedAt == nil {
				return errors.New("a recording has not ended")
			}
		}
		return err
	})
	return p.RecordedSoFar(id)
}

// RecordedSoFar is [Person.Recorded] without the wait.
func (p *Person) RecordedSoFar(id string) string {
	var all strings.Builder
	for _, r := range Must(p.Recordings(p.w.Context(), id))(p.w.T) {
		content := Must(p.OpenRecording(p.w.Context(), id, r.ID))(p.w.T)
		Must(io.Copy(&all, content))(p.w.T)
		content.Close()
	}
	return all.String()
}

// Statements returns those in a recording.
func Statements(t testing.TB, recorded string) (statements []client.RecordedLine) {
	for line, err := range client.RecordedLines(strings.NewReader(recorded)) {
		if Check(t, err); line.Type == client.LineStatement {
			statements = append(statements, line)
		}
	}
	return statements
}

// WithPostgresTools returns a PATH on which psql and its like are found.
func WithPostgresTools(t testing.TB) string {
	return "PATH=" + strings.TrimSuffix(Must(localpg.Program("psql"))(t), "/psql") + ":" + os.Getenv("PATH")
}

// SendCancel asks the gate at a port to cancel what a connection is running, and waits until that has been passed on.
func SendCancel(t testing.TB, port int, conn *pgx.Conn) {
	socket := Must(net.Dial("tcp", fmt.Sprint("127.0.0.1:", port)))(t)
	defer socket.Close()
	request := &pgproto3.CancelRequest{ProcessID: conn.PgConn().PID(), SecretKey: conn.PgConn().SecretKey()}
	Must(socket.Write(Must(request.Encode(nil))(t)))(t)
	Must(io.Copy(io.Discard, socket))(t)
}
