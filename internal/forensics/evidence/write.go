package evidence

import (
	"crypto/sha256"
	_ "embed"
	"encoding/hex"
	"errors"
	"fmt"
	"html/template"
	"io"
	"iter"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/disk"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/forensics/audit"
	"github.com/breakglass/breakglass/internal/forensics/export"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/scan"
	"github.com/breakglass/breakglass/internal/view"
	"github.com/breakglass/breakglass/internal/view/summary"
)

// The files that a check reads.
const (
	eventsFile    = "events.jsonl"
	leavesFile    = "leaves.bin"
	reportFile    = "report.json"
	checksumsFile = "SHA256SUMS"
	sealFile      = "seal.jsonl"
)

//go:embed report.html
var reportText string

var reportPage = template.Must(template.New("").Funcs(template.FuncMap{
	"text": text.Visible, "join": func(list []string) string { return text.Visible(strings.Join(list, ", ")) },
	"action": view.Action, "result": view.Result, "answer": view.Answer, "status": view.Status, "summaryWords": summary.Words,
	"words": func(code string) string { return strings.ReplaceAll(code, "_", " ") },
	"time":  func(t time.Time) string { return t.UTC().Format("2006-01-02 15:04:05") },
}).Parse(reportText))

// Recordings are for a bundle that is to hold its sessions' content.
type Recordings interface {
	// Parts yields every message of their stream.
	Parts() iter.Seq2[events.Message, error]
	// Each calls write for each recording of a session. It may keep a temporary file in dir.
	Each(session, dir string, write func(name string, content func(io.Writer) error)) error
}

// Write audits the log, and writes a bundle into dir, which must be new or empty. recordings may be nil.
// It returns how many sessions are in it. Faults that did not end the audit are in the report.
func Write(dir string, scope Scope, a *audit.Audit, messages iter.Seq2[scan.Opened, error], projector *events.Signer, recordings Recordings) (sessions int, err error) {
	if entries, _ := os.ReadDir(dir); len(entries) > 0 {
		return 0, fmt.Errorf("%s is not empty; name a new folder", dir)
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return 0, err
	}
	b := bundle{dir: dir}
	defer b.discardOn(&err)
	c := &collector{scope, a, map[events.Subject][]scan.Opened{}, map[string]*session{}}
	if recordings != nil {
		a.ExpectRecordings()
	}
	b.write("uses.csv", func(w io.Writer) error {
		table := newTable(w, "session_id seq at request_id incident_ref actor scope method host path client_ip outcome write batch_index target connection_id result summary "+
			"class may_write result_status recording_id transaction_outcome redacted")
		a.OnEvent, a.OnUse = c.event, func(judged *grant.JudgedUse) {
			if u := view.Use(judged); c.use(u) {
				table.row(u.SessionID, fmt.Sprint(u.Seq), stamp(&u.At), u.RequestID, u.IncidentRef, u.Actor, u.Scope, u.Method, u.Host, u.Path, u.ClientIP, u.Outcome,
					fmt.Sprint(u.Write), fmt.Sprint(u.BatchIndex), u.Target, u.ConnectionID, u.Result, u.Summary,
					u.Class, fmt.Sprint(u.MayWrite), u.ResultStatus, u.RecordingID, u.TransactionOutcome, fmt.Sprint(u.Redacted))
			}
		}
		return errors.Join(a.ReadLive(messages), table.close())
	})
	if a.Incomplete || b.err != nil {
		return 0, errors.Join(b.err, a.Err())
	}
	if recordings != nil {
		if err := b.writeRecordings(c, recordings); err != nil {
			return 0, err
		}
	}
	r, proving, err := c.finish(events.Now())
	if err != nil {
		return 0, err
	}
	if scope.Session != "" && len(r.Sessions) == 0 {
		return 0, fmt.Errorf("the log has no session %s", scope.Session)
	}
	if scope.Incident != "" && len(r.Sessions) == 0 {
		return 0, fmt.Errorf("the log has no session of the incident %q", text.Line(scope.Incident, 80))
	}
	b.write("report.html", func(w io.Writer) error { return reportPage.Execute(w, r) })
	b.write(reportFile, func(w io.Writer) error { return json.MarshalWrite(w, r, jsontext.WithIndent("  ")) })
	b.write("sessions.csv", r.writeSessions)
	b.write("sign-ins.csv", func(w io.Writer) error { return writeChanges(w, r.SignIns) })
	b.write("credential-changes.csv", func(w io.Writer) error { return writeChanges(w, r.Changes) })
	b.write(eventsFile, func(w io.Writer) error { return writeProven(w, a, proving) })
	if r.Config != nil {
		b.write(configFile, func(w io.Writer) error { return writeConfigEvents(w, a) })
	}
	b.write(leavesFile, a.Tree.WriteLeaves)
	sums := b.sums.String()
	digest := b.write(checksumsFile, func(w io.Writer) error { _, err := io.WriteString(w, sums); return err })
	b.write(sealFile, func(w io.Writer) error { return export.WriteSeal(w, a.Tree.Head(), digest, projector) })
	return len(r.Sessions), b.err
}

// writeProven writes each message with the proof of its place in the log.
func writeProven(w io.Writer, a *audit.Audit, messages []events.Message) (err error) {
	for _, m := range messages {
		line := export.NewLine(m, !m.IsPlaceholder())
		if line.Proof, err = a.Tree.Prove(m.Seq); err != nil {
			return err
		}
		if err := export.WriteLine(w, line); err != nil {
			return err
		}
	}
	return nil
}

// A bundle writes files until one fails, and keeps their checksums as sha256sum would.
type bundle struct {
	dir     string
	written []string
	sums    strings.Builder
	err     error
}

func (b *bundle) write(name string, fill func(io.Writer) error) (digest string) {
	if b.err != nil {
		return ""
	}
	sum, path := sha256.New(), filepath.Join(b.dir, name)
	b.err = disk.Write(path, 0o600, func(w io.Writer) error { return fill(io.MultiWriter(w, sum)) })
	digest, b.written = hex.EncodeToString(sum.Sum(nil)), append(b.written, path)
	fmt.Fprintf(&b.sums, "%s  %s\n", digest, name)
	return digest
}

// writeRecordings first compares them with the log, so that the report has what is wrong with them.
func (b *bundle) writeRecordings(c *collector, recordings Recordings) error {
	if err := c.audit.CheckRecordings(recordings.Parts(), func(id string) bool { return c.uses[id] != nil }); err != nil {
		return err
	}
	for _, id := range slices.Sorted(maps.Keys(c.uses)) {
		if err := recordings.Each(id, b.dir, func(recording string, content func(io.Writer) error) {
			name := "recording-" + id + "-" + recording
			b.write(name, content)
			c.uses[id].Recordings = append(c.uses[id].Recordings, name)
		}); err != nil {
			return err
		}
	}
	return b.err
}

// discardOn leaves no half of a bundle behind.
func (b *bundle) discardOn(err *error) {
	if *err != nil {
		for _, path := range b.written {
			os.Remove(path)
		}
	}
}
