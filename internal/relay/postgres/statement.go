package postgres

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/sqltext"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/relay"
)

// A statement is what goes on record before a step is sent.
type statement struct {
	sqltext.Statement
	encoding     string
	onlyPrepared bool
	parameters   []client.Parameter

	hasRedactedParameter bool
}

// reported holds the settings that change how the server reads a text.
type reported struct {
	encoding    string
	backslashes bool
}

func (r *reported) note(name, value string) {
	switch name {
	case "client_encoding":
		r.encoding = value
	case "standard_conforming_strings":
		r.backslashes = value == "off"
	}
}

func (s *conn) settings() reported {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.reported
}

// readSQL can take an EXECUTE for a read only if it runs at once, before anything else can be prepared.
func (s *conn) readSQL(sql string, runsAtOnce bool) (*statement, error) {
	known := s.settings()
	dialect := sqltext.Dialect{
		Backslashes: known.backslashes, PlainEncoding: isPlain(known.encoding) && !s.unreported, PreparedOnlyRead: runsAtOnce && !s.mayHaveWritten,
	}
	if last := s.lastRead; sql != "" && sql == last.sql && dialect == last.dialect {
		return &statement{Statement: last.Statement, encoding: known.encoding}, nil
	}
	read, err := sqltext.Read(s.ctx, sql, dialect)
	if err != nil {
		return nil, err
	}
	if len(sql) <= maxRemembered {
		s.lastRead = readText{sql, dialect, read}
	}
	return &statement{Statement: read, encoding: known.encoding}, nil
}

// maxRemembered is the longest text that an idle connection keeps.
const maxRemembered = 2 << 10

type readText struct {
	sql     string
	dialect sqltext.Dialect
	sqltext.Statement
}

// byName stands for what the relay knows only the name of.
func (s *conn) byName(verb, name string, write bool) *statement {
	sql := verb + ` "` + strings.ReplaceAll(nameOf(name), `"`, `""`) + `"`
	return &statement{Statement: sqltext.Statement{Text: sql, Shape: sql, Write: write, Copies: true, Commands: []sqltext.Command{{Kind: sqltext.Unknown, Write: write}}}, encoding: s.settings().encoding}
}

// The functions that clients call by number: those for large objects.
var (
	readingFunctions = map[uint32]string{952: "lo_open", 953: "lo_close", 954: "loread", 956: "lo_lseek", 958: "lo_tell", 3170: "lo_lseek64", 3171: "lo_tell64"}
	writingFunctions = map[uint32]string{715: "lo_create", 955: "lowrite", 957: "lo_creat", 964: "lo_unlink", 1004: "lo_truncate", 3172: "lo_truncate64"}
)

func (s *conn) functionCall(m *pgproto3.FunctionCall) *statement {
	call := strings.TrimSpace(fmt.Sprint("FUNCTION ", m.Function, " ", readingFunctions[m.Function], writingFunctions[m.Function]))
	st := &statement{Statement: sqltext.Statement{Text: call, Shape: call, Write: readingFunctions[m.Function] == ""}, encoding: s.settings().encoding}
	st.Commands = []sqltext.Command{{Kind: sqltext.Ordinary, Write: st.Write}}
	var formats []int16
	for _, format := range m.ArgFormatCodes {
		formats = append(formats, int16(format))
	}
	st.setParameters(m.Arguments, formats, nil)
	return st
}

func (st *statement) path() string {
	shape, _ := toUTF8(st.Shape, st.encoding)
	if st.onlyPrepared {
		return "PREPARE AS " + shape
	}
	return shape
}

// isRedacted reports whether the recording lacks a password or a token that was sent.
func (st *statement) isRedacted() bool {
	return len(st.Secrets) > 0 || st.hasRedactedParameter || grant.WithoutTokens(st.Text) != st.Text
}

func (st *statement) line(a relay.Action) []byte {
	l := client.RecordedLine{Type: client.LineStatement, RequestID: a.RequestID, Write: a.Write, OnlyPrepared: st.onlyPrepared, Parameters: st.parameters}
	sql := grant.WithoutTokens(st.Text)
	var same bool
	if l.Text, same = toUTF8(sql, st.encoding); !same {
		l.Raw, l.Encoding = []byte(sql), st.encoding
	}
	return relay.Line(l)
}

func connectLine(asked startupOptions) []byte {
	l := client.RecordedLine{Type: client.LineConnect, Database: asked.database}
	for _, name := range slices.Sorted(maps.Keys(asked.settings)) {
		l.Settings = append(l.Settings, client.Setting{Name: name, Value: grant.WithoutTokens(asked.settings[name])})
	}
	return relay.Line(l)
}
