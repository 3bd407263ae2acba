package audit_test

import (
	"bytes"
	"encoding/base64"
	stdjson "encoding/json"
	"fmt"
	"html"
	"io"
	"mime/quotedprintable"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/forensics/audit"
	"github.com/breakglass/breakglass/internal/forensics/export"
	"github.com/breakglass/breakglass/internal/store/checkpoint"
	"github.com/breakglass/breakglass/internal/store/keys"
)

func wantFault(t *testing.T, err error, words string) {
	t.Helper()
	if !strings.Contains(fmt.Sprint(err), words) {
		t.Errorf("got %v, want %q", err, words)
	}
}

func TestEventDisguisedAsAStrayIsAFault(t *testing.T) {
	for i, line := range slices.Collect(strings.Lines(exported)) {
		if parsed := must(export.ParseLine([]byte(line))); parsed.Event != nil {
			disguised := string(must(export.NewLine(parsed.Message(), false).Encode())) + "\n"
			_, err := verify(strings.Replace(exported, line, disguised, 1), ring)
			wantFault(t, err, fmt.Sprintf(`at sequence %d: a valid event is given as "raw"`, i+1))
		}
	}
}

func TestLikelyCauseIsNamed(t *testing.T) {
	lines := slices.Collect(strings.Lines(exported))
	for id := range must(verify(exported, ring)).State.SessionIDs() {
		_, err := verify(strings.Join(renumbered(slices.DeleteFunc(slices.Clone(lines), func(l string) bool { return strings.Contains(l, id) })), ""), ring)
		wantFault(t, err, "renumbered")
	}
	var sorted, unescaped, indented bytes.Buffer
	for _, line := range lines {
		var fields map[string]any
		must(0, stdjson.Unmarshal([]byte(line), &fields))
		must(0, stdjson.NewEncoder(&sorted).Encode(fields))
		compact := jsontext.Value(line)
		must(0, compact.Format(jsontext.PreserveRawStrings(false))) // as jq -c does
		unescaped.WriteString(string(compact) + "\n")
		must(0, stdjson.Indent(&indented, []byte(line), "", "  "))
	}
	for _, content := range []*bytes.Buffer{&sorted, &unescaped, &indented} {
		_, err := verify(content.String(), ring)
		wantFault(t, err, "jq")
	}
	if _, err := verify(strings.Replace(exported, `"ttl_minutes":`, `"ttl_minutes":1`, 1), ring); strings.Contains(fmt.Sprint(err), "jq") {
		t.Errorf("an edit was put down to a tool: %v", err)
	}
}

// A forger holds every key.
type forger struct {
	dir      keys.Dir
	messages []events.Message
	tree     checkpoint.Tree
	chain    events.Chain
}

func newForger(t *testing.T) *forger {
	f := &forger{dir: keys.Dir(t.TempDir()), chain: events.Chain{}}
	must(f.dir.Generate())
	return f
}

func (f *forger) add(m events.Message) {
	m.Seq = uint64(len(f.messages) + 1)
	f.messages = append(f.messages, m)
	must(0, f.tree.Add(m.Seq, checkpoint.Leaf(m)))
}

func (f *forger) write(role events.Role, subject events.Subject, at time.Time, d events.Data) {
	m := must(must(f.dir.Load(role)).Seal(events.Event{Subject: subject, At: at, Prev: f.chain[subject], Data: d}))
	f.chain[subject] = m.Hash()
	f.add(m)
}

func (f *forger) checkpoint(at time.Time) {
	f.write(events.Projector, events.CheckpointSubject, at, must(f.tree.Checkpoint(must(f.dir.Load(events.Projector)))))
}

func (f *forger) audit(w checkpoint.Witness, accept ...string) *audit.Audit {
	a := audit.New(must(f.dir.Keyring()))
	must(0, a.ReadExport(export.Read(strings.NewReader(exportOf(f.dir, f.messages)), must(f.dir.Keyring()))))
	a.Accept(accept)
	a.Conclude(w)
	return a
}

func TestTimeThatRunsBackIsAFault(t *testing.T) {
	now := time.Now()
	for _, c := range []struct {
		step   time.Duration
		steps  int
		faults int
	}{{365 * 24 * time.Hour, 1, 1}, {9 * time.Minute, 1, 0}, {9 * time.Minute, 3, 2}, {-time.Hour, 2, 0}} {
		f := newForger(t)
		f.checkpoint(now)
		for i := range c.steps {
			f.write(events.API, events.SignInSubject, now.Add(-time.Duration(i+1)*c.step), events.AddressUnlocked{})
		}
		if a := f.audit(checkpoint.Witness{}); a.FaultCount != c.faults {
			t.Errorf("%+v: %v", c, a.Faults)
		} else if c.faults > 0 {
			wantFault(t, a.Err(), "time goes backwards")
		}
	}
}

func TestAcknowledgementClearsOnlyWhatItNames(t *testing.T) {
	f, now := newForger(t), time.Now()
	f.add(events.Placeholder(0))
	f.write(events.Granter, events.SessionSubject("x"), now, events.GrantExpired{})
	f.write(events.Granter, events.SessionSubject("x"), now, events.GrantExpired{})
	f.add(events.Placeholder(0))
	f.write(events.API, events.RestoreSubject, now, events.DamageAcknowledged{
		Reason: "a bad sector", Gaps: events.Spans{{From: 1, To: 1}},
		Faults: []events.FaultList{{Kind: "rule", Seqs: []uint64{2, 6}}, {Kind: "time", Seqs: []uint64{3}}},
	})
	f.write(events.Granter, events.SessionSubject("x"), now, events.GrantExpired{})
	var open []uint64
	for _, fault := range f.audit(checkpoint.Witness{}, f.audit(checkpoint.Witness{}).Acknowledged[0].Name).Faults {
		open = append(open, fault.Seq)
	}
	if !slices.Equal(open, []uint64{3, 4, 6}) {
		t.Errorf("the faults are at %v", open)
	}
}

func TestMessageWithOtherKeysIsAFault(t *testing.T) {
	f := newForger(t)
	f.checkpoint(time.Now())
	before := checkpoint.Witness{Heads: []checkpoint.Head{f.tree.Head()}, Fingerprints: []string{must(f.dir.Keyring()).Fingerprint()}}
	must(0, f.audit(before).Err())
	before.Fingerprints = []string{ring.Fingerprint()}
	wantFault(t, f.audit(before).Err(), "other keys than the installation had")
}

func TestMessageAsProgramsSaveIt(t *testing.T) {
	want := must(checkpoint.Read(strings.NewReader(alert), ring))
	if len(want.Sessions) != 1 {
		t.Fatalf("the alert names %v", want.Sessions)
	}
	wrap := func(s string) string { return regexp.MustCompile(`.{1,76}`).ReplaceAllString(s, "$0\r\n") }
	inBase64 := func(s string) string {
		return "Content-Transfer-Encoding: BASE64\r\n\r\n" + wrap(base64.StdEncoding.EncodeToString([]byte(s)))
	}
	page := `<html><body><div dir="ltr">` + strings.NewReplacer("\n", "<br>\n", "/", "/<wbr>", "+", "&#43;", "=", "&#x3D;", "—", "&mdash;").Replace(html.EscapeString(alert)) + "</div></body></html>"
	var quoted strings.Builder
	encoder := quotedprintable.NewWriter(&quoted)
	must(io.WriteString(encoder, page))
	must(0, encoder.Close())
	const head = "From: breakglass@example.com\r\nSubject: =?UTF-8?B?8J+aqA==?=\r\nMIME-Version: 1.0\r\n"
	plain := head + "Content-Type: text/plain;\r\n charset=utf-8\r\n" + inBase64(alert)
	multipart := func(part string) string {
		return head + "Content-Type: multipart/mixed; boundary=\"b\"\r\n\r\n--b\r\n\r\nSee below.\r\n--b\r\n" + part + "\r\n--b--\r\n"
	}
	slack := strings.NewReplacer("/", `\/`, "—", `\u2014`).Replace(string(must(stdjson.Marshal(alert))))
	for name, saved := range map[string]string{
		"base64": plain, "with LF": strings.ReplaceAll(plain, "\r\n", "\n"), "HTML": page, "under a blank line": "\r\n" + plain,
		"HTML in base64":           multipart("Content-Type: text/html\r\n" + inBase64(page)),
		"HTML in quoted-printable": multipart("Content-Type: text/html\r\nContent-Transfer-Encoding: quoted-printable\r\n\r\n" + quoted.String()),
		"forwarded":                multipart("Content-Type: message/rfc822\r\n\r\n" + plain),
		"mailbox":                  strings.Repeat("From ops@example.com Mon Dec 21 03:12:00 2026\r\n"+plain+"\r\n", 2),
		"Slack's export":           `[{"type": "message", "blocks": [{"text": {"type": "plain_text", "text": ` + slack + `}}]}]`,
		"a tag in the reason":      "<div <p>" + alert + ">",
		"a bracket first":          "[03:12] " + alert,
	} {
		if got, err := checkpoint.Read(strings.NewReader(saved), ring); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: %v, %+v", name, err, got)
		}
	}
}
