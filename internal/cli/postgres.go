package cli

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/setting"
)

// postgresUser is followed by the target's name, so that a client stays on the target when it opens another database.
const postgresUser = "breakglass@"

type postgresWay struct {
	host, port, database string
	// authority is a file with the certificate that vouches for the gate. It is empty only for a gate on loopback with no TLS.
	authority string
}

// findPostgres verifies the gate as a browser would, and hands on the authority that did it. libpq does not use the system's before version 16.
func findPostgres(ctx context.Context, t client.Target, c Connection, dir string) (way, error) {
	if c.Destination != "" {
		return nil, errors.New("a database target does not use LOGIN@HOST; put a command after --")
	}
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", t.Address)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	w := postgresWay{database: t.Name}
	w.host, w.port, _ = net.SplitHostPort(t.Address) // it has been dialled

	request, _ := new(pgproto3.SSLRequest).Encode(nil) // it is a constant
	answer := []byte{0}
	_, unsent := conn.Write(request)
	_, unread := io.ReadFull(conn, answer)
	switch {
	case answer[0] == 'N' && setting.Loopback(w.host):
		return w, nil
	case answer[0] != 'S':
		return nil, errors.Join(errors.New("it does not offer Postgres over TLS, so the token would be sent in clear text"), unsent, unread)
	}
	own := os.Getenv("PGSSLROOTCERT")
	if own == "system" {
		own = ""
	}
	w.authority, err = verifyGate(ctx, conn, w.host, trust{"PGSSLROOTCERT", own}, dir)
	return w, err
}

func (postgresWay) command(given []string) []string {
	if given == nil {
		return []string{"psql"}
	}
	return given
}

func (w postgresWay) settings(token string) [][]string {
	settings := [][]string{{"host", w.host}, {"port", w.port}, {"database", w.database}, {"user", postgresUser + w.database}, {"password", token}}
	if w.authority == "" {
		return append(settings, []string{"sslmode", "disable"})
	}
	return append(settings, []string{"sslmode", "verify-full"}, []string{"sslrootcert", w.authority})
}

// environment drops the user's own settings that would send the token elsewhere, or weaken the check of the gate.
func (w postgresWay) environment(base []string, token string) []string {
	env := slices.DeleteFunc(base, func(variable string) bool {
		return slices.ContainsFunc([]string{"PGHOST", "PGSERVICE", "PGSSL", "PGREQUIRE", "PGCHANNELBINDING"}, func(prefix string) bool { return strings.HasPrefix(variable, prefix) })
	})
	for _, s := range w.settings(token) {
		env = append(env, "PG"+strings.ToUpper(s[0])+"="+s[1])
	}
	return append(env, "PGGSSENCMODE=disable")
}
