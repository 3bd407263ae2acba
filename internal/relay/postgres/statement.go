package postgres

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/internal/relay/postgres/sqltext"
)

// A statement is what goes on record before a step is sent.
type statement struct {
	sqltext.Statement
	encoding     string
	onlyPrepared bool
	parameters   []client.Parameter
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

func (s *conn) readSQL(sql string) (*statement, error) {
	known := s.settings()
	read, err := sqltext.Read(sql, sqltext.Dialect{Backslashes: known.backslashes, PlainEncoding: isPlain(known.encoding) && !s.unreported})
	return &statement{Statement: read, encoding: known.encoding}, err
}

// byName stands for what the relay knows only the name of.
func (s *conn) byName(verb, name string, write bool) *statement {
	sql := verb + ` "` + strings.ReplaceAll(nameOf(name), `"`, `""`) + `"`
	return &statement{Statement: sqltext.Statement{Text: sql, Shape: sql, Write: write, Copies: true}, encoding: s.settings().encoding}
}

// The functions that clients call by number: those for large objects.
var (
	readingFunctions = map[uint32]string{952: "lo_open", 953: "lo_close", 954: "loread", 956: "lo_lseek", 958: "lo_tell", 3170: "lo_lseek64", 3171: "lo_tell64"}
	writingFunctions = map[uint32]string{715: "lo_create", 955: "lowrite", 957: "lo_creat", 964: "lo_unlink", 1004: "lo_truncate", 3172: "lo_truncate64"}
)

func (s *conn) functionCall(m *pgproto3.FunctionCall) *statement {
	call := strings.TrimSpace(fmt.Sprint("FUNCTION ", m.Function, " ", readingFunctions[m.Function], writingFunctions[m.Function]))
	st := &statement{Statement: sqltext.Statement{Text: call, Shape: call, Write: readingFunctions[m.Function] == ""}, encoding: s.settings().encoding}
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

// recordResult also notes an error that came of no statement, such as that of a deferred constraint at a Sync.
func (s *conn) recordResult(st *step) {
	if st.requestID == "" && !st.failed {
		return
	}
	result := st.tags.String()
	switch {
	case result != "":
	case st.executes:
		result = "done"
	case st.bound:
		result = "bound"
	default:
		result = "prepared"
	}
	copied := st.out.AppendTo(st.in.AppendTo(nil, "in"), "out")
	s.finish(st, relay.Result{Status: st.status, Text: result, Copied: copied})
}

// finish gives the result of a step that is no allowed use only to the recording.
func (s *conn) finish(st *step, result relay.Result) {
	if st.permit != nil {
		st.permit.Finish(result)
	} else {
		s.recording.Append(result.Line(st.requestID))
	}
}

// commandTags lists the command tags of a step. Past the first few, those of one verb are added up, so that many reads cannot push out a write.
type commandTags struct {
	first []string
	rest  []total
}

type total struct {
	verb        string
	times, rows uint64
}

func (o *commandTags) add(tag string) {
	const listed, maxVerbs, maxTag = 8, 256, 64
	tag = strings.ToValidUTF8(tag[:min(len(tag), maxTag)], "?")
	if len(o.first) < listed {
		o.first = append(o.first, tag)
		return
	}
	verb, rows := tag, uint64(0)
	if !strings.HasPrefix(tag, "ERROR") {
		verb = strings.TrimRight(tag, " 0123456789")
		rows, _ = strconv.ParseUint(tag[strings.LastIndexByte(tag, ' ')+1:], 10, 64) // most tags have no count
	}
	i := slices.IndexFunc(o.rest, func(t total) bool { return t.verb == verb })
	if i < 0 && len(o.rest) < maxVerbs {
		i, o.rest = len(o.rest), append(o.rest, total{verb: verb})
	}
	if i >= 0 {
		o.rest[i].times++
		o.rest[i].rows += rows
	}
}

func (o *commandTags) String() string {
	all := slices.Clone(o.first)
	for _, t := range o.rest {
		words := t.verb
		if t.rows > 0 {
			words += fmt.Sprint(" ", t.rows)
		}
		if t.times > 1 {
			words += fmt.Sprintf(" in %d statements", t.times)
		}
		all = append(all, words)
	}
	return strings.Join(all, "; ")
}
