package audit_test

import (
	"bytes"
	"compress/gzip"
	"errors"
	"flag"
	"fmt"
	"io"
	"mime/quotedprintable"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/go-json-experiment/json"
	"golang.org/x/text/encoding/unicode"
	"pgregory.net/rapid"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/forensics/audit"
	"github.com/breakglass/breakglass/internal/forensics/export"
	"github.com/breakglass/breakglass/internal/store/checkpoint"
	"github.com/breakglass/breakglass/internal/store/keys"
	"github.com/breakglass/breakglass/internal/store/scan"
	"github.com/breakglass/breakglass/internal/view"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func init() { must(0, errors.Join(flag.Set("rapid.seed", "6"), flag.Set("rapid.checks", "150"))) }

// testdata/v1 was written by the first version of the format. Never write it again: add a folder for each new one.
var (
	exported = string(must(os.ReadFile("testdata/v1/export.jsonl")))
	alert    = string(must(os.ReadFile("testdata/v1/alert.txt")))
	ring     = must(keys.ReadKeyring("testdata/v1/trusted.json"))
)

func verify(content string, ring *events.Keyring, heads ...checkpoint.Head) (*audit.Audit, error) {
	a := audit.New(ring)
	err := a.ReadExport(export.Read(strings.NewReader(content), ring))
	a.Conclude(checkpoint.Witness{Heads: heads})
	return a, errors.Join(err, a.Err())
}

func TestFirstFormatVerifiesAndFoldsToTheSameSessions(t *testing.T) {
	a := must(verify(exported, ring, must(checkpoint.Read(strings.NewReader(alert), ring)).Heads...))
	var got, want client.SessionList
	must(0, json.Unmarshal(must(json.Marshal(client.SessionList{Sessions: view.SessionsAt(a.State, *a.SealedAt)})), &got))
	must(0, json.Unmarshal(must(os.ReadFile("testdata/v1/sessions.json")), &want))
	for i, s := range want.Sessions { // the first release did not show this field
		want.Sessions[i].EndedByHolder = s.RevokedBy == s.Grantee
	}
	if !reflect.DeepEqual(got, want) || len(want.Sessions) != 5 || a.Witnessed == 0 || a.StrayCount != 1 || a.Uses != 4 || a.Allowed != 3 {
		t.Errorf("got %+v\n%+v", a.Report, got)
	}
}

func renumbered(lines []string) []string {
	seq := regexp.MustCompile(`^\{"seq":\d+`)
	for i := range lines {
		lines[i] = seq.ReplaceAllString(lines[i], fmt.Sprintf(`{"seq":%d`, i+1))
	}
	return lines
}

func TestEveryEditIsCaught(t *testing.T) {
	dir := keys.Dir(t.TempDir())
	must(dir.Generate())
	forged := must(must(dir.Load(events.API)).Seal(events.Event{Subject: events.SessionSubject("x"), Data: events.GrantRevoked{}}))
	original := slices.Collect(strings.Lines(exported))
	rapid.Check(t, func(t *rapid.T) {
		lines := slices.Clone(original)
		i := rapid.IntRange(0, len(lines)-1).Draw(t, "line")
		line, firstBad := lines[i], i+1
		switch rapid.SampledFrom([]string{"character", "remove", "repeat", "move", "batch", "cut", "forge", "stray"}).Draw(t, "edit") {
		case "character":
			at := rapid.IntRange(0, len(line)-2).Draw(t, "column")
			c := rapid.ByteRange('!', '~').Filter(func(c byte) bool { return c != line[at] }).Draw(t, "to")
			if lines[i] = line[:at] + string(c) + line[at+1:]; strings.Contains(line, `"raw":`) {
				firstBad = 0 // only a checkpoint vouches for a stray
			}
		case "remove":
			lines = slices.Delete(lines, i, i+1)
		case "repeat":
			lines, firstBad = slices.Insert(lines, i, line), i+2
		case "move":
			to := rapid.IntRange(0, len(lines)-1).Filter(func(to int) bool { return to != i }).Draw(t, "to")
			lines, firstBad = slices.Insert(slices.Delete(lines, i, i+1), to, line), min(i, to)+1
		case "batch":
			lines = slices.DeleteFunc(lines, func(l string) bool { return strings.Contains(l, "GrantUsed") })
			firstBad = 1 + slices.IndexFunc(original, func(l string) bool { return strings.Contains(l, "GrantUsed") })
		case "cut":
			lines = append(lines[:i], line[:rapid.IntRange(0, len(line)-2).Draw(t, "column")])
		case "forge":
			forged.Seq = uint64(i + 1)
			lines = slices.Insert(lines, i, string(must(export.NewLine(forged, true).Encode()))+"\n")
		case "stray": // an event is passed off as a message that everyone skipped
			m := must(export.ParseLine([]byte(line))).Message()
			m.Signature += "x"
			lines[i], firstBad = string(must(export.NewLine(m, false).Encode()))+"\n", 0
		}
		edited := strings.Join(lines, "")
		a, err := verify(edited, ring)
		if err == nil || firstBad != 0 && !a.Sound() && a.Faults[0].Seq != uint64(firstBad) {
			t.Fatalf("got %v, want a fault at %d", err, firstBad)
		}
		if hidden := strings.Join(renumbered(lines), ""); hidden != exported && hidden != edited {
			if _, err := verify(hidden, ring); err == nil {
				t.Fatal("renumbering hid the edit")
			}
		}
	})
}

// history signs a log in which each of the users gets locked out, and exports it.
func history(dir keys.Dir, users ...string) (messages []events.Message) {
	for i, user := range users {
		m := must(must(dir.Load(events.API)).Seal(events.Event{Subject: events.PersonSubject(user), Data: events.PasswordLocked{Whose: events.Whose{User: user}}}))
		m.Seq = uint64(i + 1)
		messages = append(messages, m)
	}
	return messages
}

func exportOf(dir keys.Dir, messages []events.Message) string {
	var out strings.Builder
	_, _, err := export.Write(&out, scan.All(must(dir.Keyring()), func(yield func(events.Message, error) bool) {
		for _, m := range messages {
			yield(m, nil)
		}
	}), must(dir.Load(events.Projector)))
	return must(out.String(), err)
}

func TestRewriteWithAllTheKeysIsCaughtByAnOlderCheckpoint(t *testing.T) {
	dir := keys.Dir(t.TempDir())
	must(dir.Generate())
	ring := must(dir.Keyring())
	rapid.Check(t, func(t *rapid.T) {
		n := rapid.IntRange(1, 12).Draw(t, "messages")
		users := strings.Split("abcdefghijkl"[:n], "")
		honest, witnessed, from := history(dir, users...), rapid.IntRange(1, n).Draw(t, "witnessed"), rapid.IntRange(0, n-1).Draw(t, "rewritten from")
		var tree checkpoint.Tree
		for _, m := range honest[:witnessed] {
			must(0, tree.Add(m.Seq, checkpoint.Leaf(m)))
		}
		rewritten := exportOf(dir, append(honest[:from:from], history(dir, users...)[from:rapid.IntRange(from, n).Draw(t, "up to")]...))
		must(verify(rewritten, ring))
		if _, err := verify(rewritten, ring, tree.Head()); (err != nil) != (from < witnessed) {
			t.Fatalf("got %v", err)
		}
	})
}

func TestNewerVersionIsReportedAndReadPast(t *testing.T) {
	type FutureEvent struct{ events.GrantExpired }
	dir := keys.Dir(t.TempDir())
	must(dir.Generate())
	messages := history(dir, "a", "b")
	messages[0] = must(must(dir.Load(events.API)).Seal(events.Event{Subject: events.SessionSubject("x"), At: time.Now(), Data: FutureEvent{}}))
	messages[0].Seq = 1
	if a, err := verify(exportOf(dir, messages), must(dir.Keyring())); !strings.Contains(fmt.Sprint(err), "newer version") || a.Events != 1 || a.FaultCount != 1 {
		t.Errorf("got %v\n%+v", err, a.Report)
	}
}

func TestExportOutlivesTheKeyThatSealedIt(t *testing.T) {
	dir := keys.Dir(t.TempDir())
	must(dir.Generate())
	before, after := exportOf(dir, history(dir, "a", "b")), exportOf(dir, history(dir, "a", "b", "c"))
	must(0, dir.Replace(events.Projector, 2))
	must(verify(before, must(dir.Keyring())))
	if _, err := verify(after, must(dir.Keyring())); err == nil {
		t.Error("a replaced key sealed a later log")
	}
}

// Whichever two messages rot, a later checkpoint or a successor shows it, unless the last checkpoint is one of them.
func TestDamageInTheLiveLogIsNotTakenForStrays(t *testing.T) {
	var whole []events.Message
	for line, err := range export.Lines(strings.NewReader(exported)) {
		whole = append(whole, must(line, err).Message())
	}
	for whole[len(whole)-1].Subject != events.CheckpointSubject {
		whole = whole[:len(whole)-1]
	}
	for i := range whole {
		next := i + slices.IndexFunc(whole[i:], func(m events.Message) bool { return m.Subject == events.CheckpointSubject })
		if next == len(whole)-1 {
			break
		}
		a := audit.New(ring)
		must(0, a.ReadLive(scan.All(ring, func(yield func(events.Message, error) bool) {
			for j, m := range whole {
				if j == i || j == next {
					m.Body = append([]byte(" "), m.Body...)
				}
				if !yield(m, nil) {
					return
				}
			}
		})))
		if a.Sound() {
			t.Errorf("damage at %d and %d passed", i+1, next+1)
		}
	}
}

func TestExportAsPeopleSaveIt(t *testing.T) {
	crlf := strings.ReplaceAll(exported, "\n", "\r\n")
	utf16 := must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(crlf))
	var zipped bytes.Buffer
	z := gzip.NewWriter(&zipped)
	must(io.WriteString(z, utf16))
	must(0, z.Close())
	want := must(verify(exported, ring)).Report
	for _, content := range []string{
		crlf, "\uFEFF" + crlf, utf16, zipped.String(), "\n" + strings.ReplaceAll(exported, "\n", " \n\n"),
		strings.TrimSpace(exported), strings.ReplaceAll(exported, "\n", "\r"),
	} {
		if a, err := verify(content, ring); err != nil || !reflect.DeepEqual(a.Report, want) {
			t.Errorf("%.20q: %v", content, err)
		}
	}
	if _, err := verify(zipped.String()[:zipped.Len()-4], ring); err == nil {
		t.Error("a cut-off archive passed")
	}
	for _, content := range []string{"", alert, `{"a":1}`, "\x89PNG\r\n"} {
		if _, err := verify(content, ring); !errors.Is(err, export.ErrNotExport) {
			t.Errorf("%.20q: %v", content, err)
		}
	}
}

type endless struct{ read int }

func (e *endless) Read(b []byte) (int, error) {
	e.read += len(b)
	return copy(b, bytes.Repeat([]byte{'x'}, len(b))), nil
}

func TestEndlessLineIsRefusedUnread(t *testing.T) {
	a, line := audit.New(ring), new(endless)
	must(0, a.ReadExport(export.Read(line, ring)))
	if !strings.Contains(fmt.Sprint(a.Err()), "longer than 4 MiB") || line.read > 2*export.MaxLine {
		t.Errorf("%v, after %d bytes", a.Err(), line.read)
	}
}

func TestCheckpointAsPeoplePasteIt(t *testing.T) {
	want := must(checkpoint.Read(strings.NewReader(alert), ring))
	var source strings.Builder
	encoder := quotedprintable.NewWriter(&source)
	must(io.WriteString(encoder, alert))
	must(0, encoder.Close())
	for _, pasted := range []string{
		"> > " + strings.ReplaceAll(regexp.MustCompile(`(\S{50})`).ReplaceAllString(alert, "$1\n"), "\n", "\r\n> > "),
		"```" + strings.Join(strings.Fields(alert), "\u00a0") + "```", strings.ReplaceAll(alert, "—", "--"), strings.ReplaceAll(alert, "—", "\x97"),
		must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(alert)), source.String(),
	} {
		if got, err := checkpoint.Read(strings.NewReader(pasted), ring); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q: %v", pasted, err)
		}
	}
	size := fmt.Sprintf("\n%d\n", want.Heads[0].Size)
	for _, pasted := range []string{alert[:len(alert)-10], strings.Replace(alert, size, "\n1\n", 1)} {
		if _, err := checkpoint.Read(strings.NewReader(pasted), ring); err == nil {
			t.Errorf("%q passed", pasted)
		}
	}
}

func FuzzCheckpoint(f *testing.F) {
	want := must(checkpoint.Read(strings.NewReader(alert), ring)).Heads[0]
	_, signed, _ := strings.Cut(alert, "for auditors:\n")
	f.Add(signed)
	f.Fuzz(func(t *testing.T, pasted string) {
		witness, _ := checkpoint.Read(strings.NewReader(pasted), ring)
		heads := witness.Heads
		if head, err := checkpoint.Open(pasted, ring); err == nil {
			heads = append(heads, head)
		}
		if slices.ContainsFunc(heads, func(h checkpoint.Head) bool { return h != want }) {
			t.Fatalf("opened %v, which nobody signed", heads)
		}
	})
}

func FuzzExportLine(f *testing.F) {
	first, _, _ := strings.Cut(exported, "\n")
	f.Add(first)
	f.Add(`{"seq":1,"subject":"","key_id":"","signature":"","raw":""}`)
	f.Fuzz(func(t *testing.T, content string) {
		if _, err := verify(content, ring); err == nil {
			t.Fatal("verified with no seal")
		}
		if line, err := export.ParseLine([]byte(content)); err == nil {
			again := must(export.ParseLine(must(line.Encode())))
			if checkpoint.Leaf(again.Message()) != checkpoint.Leaf(line.Message()) {
				t.Fatalf("%+v came back as %+v", line, again)
			}
		}
	})
}
