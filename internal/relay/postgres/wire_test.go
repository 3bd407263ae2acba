package postgres

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"net"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/breakglass/breakglass/internal/base/sqltext"
	"github.com/breakglass/breakglass/internal/relay"
)

// scripted is a peer that has said all that it will, and keeps what it is told.
type scripted struct {
	net.Conn
	said io.Reader
	told bytes.Buffer
}

func (s *scripted) Read(b []byte) (int, error)  { return s.said.Read(b) }
func (s *scripted) Write(b []byte) (int, error) { return s.told.Write(b) }

func configFor(t testing.TB, upstream string) *Config {
	c := &Config{Upstream: upstream}
	if err := c.Validate(); err != nil {
		t.Fatal(err)
	}
	return c
}

func FuzzGreeting(f *testing.F) {
	startup := &pgproto3.StartupMessage{ProtocolVersion: pgproto3.ProtocolVersion32, Parameters: map[string]string{"user": "a", "options": `-c work_mem=1\ MB`, "_pq_.x": "1"}}
	f.Add(encode[pgproto3.Message](startup, &pgproto3.PasswordMessage{Password: "token"}))
	f.Add(encode(&pgproto3.CancelRequest{ProcessID: 1, SecretKey: []byte("four")}))
	f.Add(encode[pgproto3.Message](&pgproto3.GSSEncRequest{}, &pgproto3.SSLRequest{}))
	target := newTarget(configFor(f, "postgres://u@localhost/orders"), relay.Env{})
	f.Fuzz(func(t *testing.T, said []byte) {
		g := newHandshake(&scripted{said: bytes.NewReader(said)}, false)
		first, _ := g.negotiate(nil)
		startup, ok := first.(*pgproto3.StartupMessage)
		if !ok {
			return
		}
		_, _ = g.askForToken(startup)
		asked, err := target.read(startup.Parameters)
		for name := range asked.settings {
			if err == nil && (asked.database != "orders" || !strings.Contains(fmt.Sprint(allowedSettings), name)) {
				t.Fatalf("got %+v", asked)
			}
		}
	})
}

// Whatever a client sends, a step that can run something has a statement for the record, and what is sent on reads back the same.
func FuzzRequests(f *testing.F) {
	f.Add(encode[pgproto3.Message](
		&pgproto3.Parse{Name: "s", Query: "UPDATE t SET password = $1", ParameterOIDs: []uint32{23}}, &pgproto3.Describe{ObjectType: 'S', Name: "s"},
		&pgproto3.Bind{PreparedStatement: "s", ParameterFormatCodes: []int16{1}, Parameters: [][]byte{{0, 0, 0, 1}, nil}}, &pgproto3.Execute{}, &pgproto3.Sync{},
		&pgproto3.Bind{PreparedStatement: "s"}, &pgproto3.Close{ObjectType: 'S'}, &pgproto3.Query{String: "SELECT 'é'"},
		&pgproto3.FunctionCall{Function: 955, ArgFormatCodes: []uint16{1}, Arguments: [][]byte{{1}, nil}},
	))
	f.Fuzz(func(t *testing.T, said []byte) {
		s, st := &conn{ctx: t.Context(), requests: requests{statements: map[string]*prepared{}}, reported: reported{encoding: "SJIS"}}, newStep()
		for in := (reader{bufio.NewReader(bytes.NewReader(said))}); ; {
			h, err := in.peek()
			if err != nil {
				return
			}
			message, err := in.read(h)
			if err != nil {
				return
			}
			m, err := decode(message)
			if err != nil {
				return
			}
			if again, err := decode(encode(m)); err != nil || !bytes.Equal(encode(again), encode(m)) {
				t.Fatalf("%+v reads back as %+v, %v", m, again, err)
			}
			if st.synced || !st.takes(m) {
				if st.parse != nil {
					s.statements[nameOf(st.parse.Name)] = st.parse
				}
				st = newStep()
			}
			if s.gather(st, m) != nil {
				return
			}
			if (st.executes || st.bind != nil || st.parse != nil) && !bytes.HasSuffix(st.statement.record.Line(relay.Action{Path: st.statement.record.Action("1").Path}), []byte("}\n")) {
				t.Fatalf("%+v has no line", st)
			}
		}
	})
}

// However the server's bytes are cut up, the client gets a start of them and nothing else.
func FuzzReplies(f *testing.F) {
	f.Add(encode[pgproto3.Message](
		&pgproto3.ParameterStatus{Name: "client_encoding", Value: "UTF8"}, &pgproto3.RowDescription{}, &pgproto3.DataRow{Values: [][]byte{make([]byte, 100)}},
		&pgproto3.CopyData{Data: []byte("row")}, &pgproto3.CommandComplete{CommandTag: []byte("SELECT 1")}, &pgproto3.ErrorResponse{Code: "23505"},
	), uint8(20))
	f.Fuzz(func(t *testing.T, said []byte, size uint8) {
		client, st := new(scripted), newStep()
		st.synced, st.expected = true, []expectedReply{{kinds: "1"}, {}}
		r, buffer := replies{conn: &conn{client: client, running: st, ctx: t.Context()}}, make([]byte, 0, headerSize+1+int(size))
		for rest := said; len(rest) > 0; {
			n := copy(buffer[len(buffer):cap(buffer)], rest)
			buffer, rest = buffer[:len(buffer)+n], rest[n:]
			taken, err := r.pass(buffer, len(buffer) == cap(buffer))
			if err != nil {
				break
			}
			buffer = buffer[:copy(buffer, buffer[taken:])]
		}
		if !bytes.HasPrefix(said, client.told.Bytes()) {
			t.Fatalf("the client got %q", client.told.Bytes())
		}
	})
}

func TestUpstreamElsewhereIsVerifiedUnlessToldNotTo(t *testing.T) {
	for upstream, unverified := range map[string]bool{
		"postgres://u@db.internal/d": false, "postgres://u@db.internal/d?sslmode=allow": false, "host=db.internal sslmode=verify-full": false, "postgres://u@127.0.0.1/d?sslmode=disable": false,
		"postgres://u@db.internal/d?sslmode=require": true, "postgres://u@db.internal/d?sslmode=disable": true,
	} {
		if c := configFor(t, upstream); (c.Warning() != "") != unverified || len(c.parsed.Fallbacks) > 0 {
			t.Errorf("%s: got %q, with %d fallbacks", upstream, c.Warning(), len(c.parsed.Fallbacks))
		}
	}
	for _, upstream := range []string{"postgres://u:hunter@a,b/d", "postgres://u:hunter@a:port/d"} {
		if err := (&Config{Upstream: upstream}).Validate(); err == nil || strings.Contains(err.Error(), "hunter") {
			t.Errorf("%s: got %v", upstream, err)
		}
	}
}

func TestParameters(t *testing.T) {
	st := newStatement(sqltext.Statement{SecretParameters: []int{2}}, "WIN1252")
	st.setParameters([][]byte{nil, []byte("hunter"), []byte("caf\xe9"), {0xff, 0xfe}, {0, 1}, []byte("password=hunter")}, []int16{0, 0, 0, 1, 1, 0}, []uint32{0, 0, 0, 21})
	want := "[{true  []} {false [password removed] []} {false café [99 97 102 233]} {false -2 [255 254]} {false  [0 1]} {false password=[password removed] []}]"
	if got := fmt.Sprint(st.record.Parameters); got != want {
		t.Errorf("got %s", got)
	}
}
