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
	"github.com/breakglass/breakglass/internal/relay/sqlrecord"
)

// A statement is the reading of a step's SQL, and what goes on record of it.
type statement struct {
	sqltext.Statement
	record sqlrecord.Statement
}

func newStatement(read sqltext.Statement, encoding string) *statement {
	return &statement{read, sqlrecord.Statement{
		Text: read.Text, Shape: read.Shape, Encoding: encodingNamed(encoding), Write: read.Write, Redacted: len(read.Secrets) > 0,
	}}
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
		return newStatement(last.Statement, known.encoding), nil
	}
	read, err := sqltext.Read(s.ctx, sql, dialect)
	if err != nil {
		return nil, err
	}
	if len(sql) <= maxRemembered {
		s.lastRead = readText{sql, dialect, read}
	}
	return newStatement(read, known.encoding), nil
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
	commands := []sqltext.Command{{Kind: sqltext.Unknown, Write: write}}
	return newStatement(sqltext.Statement{Text: sql, Shape: sql, Write: write, Copies: true, Commands: commands}, s.settings().encoding)
}

// The functions that clients call by number: those for large objects.
var (
	readingFunctions = map[uint32]string{952: "lo_open", 953: "lo_close", 954: "loread", 956: "lo_lseek", 958: "lo_tell", 3170: "lo_lseek64", 3171: "lo_tell64"}
	writingFunctions = map[uint32]string{715: "lo_create", 955: "lowrite", 957: "lo_creat", 964: "lo_unlink", 1004: "lo_truncate", 3172: "lo_truncate64"}
)

func (s *conn) functionCall(m *pgproto3.FunctionCall) *statement {
	call := strings.TrimSpace(fmt.Sprint("FUNCTION ", m.Function, " ", readingFunctions[m.Function], writingFunctions[m.Function]))
	st := newStatement(sqltext.Statement{Text: call, Shape: call, Write: readingFunctions[m.Function] == ""}, s.settings().encoding)
	st.Commands = []sqltext.Command{{Kind: sqltext.Ordinary, Write: st.Write}}
	var formats []int16
	for _, format := range m.ArgFormatCodes {
		formats = append(formats, int16(format))
	}
	st.setParameters(m.Arguments, formats, nil)
	return st
}

func connectLine(asked startupOptions) []byte {
	l := client.RecordedLine{Type: client.LineConnect, Database: asked.database}
	for _, name := range slices.Sorted(maps.Keys(asked.settings)) {
		l.Settings = append(l.Settings, client.Setting{Name: name, Value: grant.WithoutTokens(asked.settings[name])})
	}
	return relay.Line(l)
}
