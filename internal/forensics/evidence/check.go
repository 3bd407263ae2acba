package evidence

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/go-json-experiment/json"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/forensics/audit"
	"github.com/breakglass/breakglass/internal/forensics/export"
	"github.com/breakglass/breakglass/internal/store/checkpoint"
	"github.com/breakglass/breakglass/internal/store/scan"
	"github.com/breakglass/breakglass/internal/view"
)

const limits = "A bundle is part of the log. It proves that these events are in the log and keep the rules, and that its files are as they were sealed. " +
	"It cannot prove that no session or later event was left out, or that the uses are as listed: verify a whole export for that."

// ErrNoLeaves means that a bundle of the first release was to be held against a checkpoint.
var ErrNoLeaves = errors.New("this bundle has no " + leavesFile + ", so it cannot be compared with --checkpoint; make it again, or verify a whole export")

// Check verifies the bundle in dir on its own. An error means that it is no bundle; what is wrong with one is in a's report.
// It narrows w, if that holds anything, to the sessions that the bundle must have, and readies a for [audit.Audit.Conclude].
func Check(dir string, keys *events.Keyring, a *audit.Audit, w *checkpoint.Witness) error {
	files := os.DirFS(dir)
	if _, err := fs.Stat(files, checksumsFile); err != nil {
		return fmt.Errorf("%s is not an evidence bundle: it has no %s", dir, checksumsFile)
	}
	a.Bundle = true
	head, err := checkFiles(files, keys, a)
	filesHold := err == nil && a.Sound()
	if filesHold && w.Heads != nil {
		if err = readLeaves(files, head, a); errors.Is(err, fs.ErrNotExist) {
			return ErrNoLeaves
		}
	}
	if err == nil && filesHold {
		err = checkEvents(files, keys, head, a)
	}
	if err == nil && filesHold && !a.Incomplete {
		err = checkReport(files, keys, head, a, w)
	}
	if err != nil {
		a.Fail(0, "%v", err)
		a.Incomplete = true
	}
	if !filesHold {
		a.Incomplete = true
	}
	a.Notes = append(a.Notes, limits)
	return nil
}

func readLeaves(files fs.FS, head checkpoint.Head, a *audit.Audit) error {
	f, err := files.Open(leavesFile)
	if err != nil {
		return err
	}
	defer f.Close()
	if err := a.Tree.ReadLeaves(f, head); err != nil {
		return fmt.Errorf("%s: %w", leavesFile, err)
	}
	return nil
}

func digest(files fs.FS, name string) (string, error) {
	f, err := files.Open(name)
	if err != nil {
		return "", err
	}
	defer f.Close()
	sum := sha256.New()
	_, err = io.Copy(sum, f)
	return hex.EncodeToString(sum.Sum(nil)), err
}

func openSeal(files fs.FS, keys *events.Keyring) (events.ExportSealed, error) {
	f, err := files.Open(sealFile)
	if err != nil {
		return events.ExportSealed{}, err
	}
	defer f.Close()
	for o, err := range export.Read(f, keys) {
		if err != nil {
			return events.ExportSealed{}, fmt.Errorf("%s: %w", sealFile, err)
		}
		if o.Err != nil {
			return events.ExportSealed{}, fmt.Errorf("%s: %s", sealFile, audit.ExplainInvalid(o.Message, o.Err))
		}
		if seal, ok := o.Event.Data.(events.ExportSealed); ok {
			return seal, nil
		}
	}
	return events.ExportSealed{}, errors.New(sealFile + " holds no seal")
}

func checkFiles(files fs.FS, keys *events.Keyring, a *audit.Audit) (head checkpoint.Head, err error) {
	seal, err := openSeal(files, keys)
	if err != nil {
		return head, err
	}
	if got, err := digest(files, checksumsFile); err != nil || got != seal.Checksums {
		return head, errors.Join(err, errors.New(checksumsFile+" has changed since the bundle was sealed"))
	}
	sums, err := fs.ReadFile(files, checksumsFile)
	if err != nil {
		return head, err
	}
	sealed := []string{checksumsFile, sealFile}
	for line := range strings.Lines(string(sums)) {
		want, name, _ := strings.Cut(strings.TrimSpace(line), "  ")
		if got, err := digest(files, name); err != nil {
			a.Fail(0, "%v", err)
		} else if got != want {
			a.Fail(0, "%s has changed since the bundle was sealed; even saving it from an editor or a spreadsheet does that", name)
		}
		sealed = append(sealed, name)
	}
	entries, _ := fs.ReadDir(files, ".") // the files above were found in it
	for _, entry := range entries {
		if !slices.Contains(sealed, entry.Name()) {
			a.Notes = append(a.Notes, entry.Name()+" is not part of the bundle, and was not checked.")
		}
	}
	return checkpoint.Open(seal.Note, keys)
}

func checkEvents(files fs.FS, keys *events.Keyring, head checkpoint.Head, a *audit.Audit) error {
	f, err := files.Open(eventsFile)
	if err != nil {
		return err
	}
	defer f.Close()
	var last uint64
	for line, err := range export.Lines(f) {
		if errors.Is(err, export.ErrNotExport) { // a period in which nothing happened
			break
		}
		if err != nil {
			return err
		}
		if line.Seq <= last || !head.Includes(line.Message(), line.Proof) {
			a.Fail(line.Seq, "its proof does not show it to be at that place in the log")
		}
		o := scan.Open(keys, line.Message())
		o.Vouched, o.Disowned, last = true, line.Disowned(), line.Seq
		if a.Admit(o); a.Incomplete {
			break
		}
	}
	a.Messages = head.Size
	return nil
}

func checkReport(files fs.FS, keys *events.Keyring, head checkpoint.Head, a *audit.Audit, w *checkpoint.Witness) error {
	var r report
	content, err := fs.ReadFile(files, reportFile)
	if err == nil {
		err = json.Unmarshal(content, &r)
	}
	if err != nil {
		return err
	}
	if len(r.Sessions) != a.Sessions {
		a.Fail(0, "the report has %d sessions, and its events %d", len(r.Sessions), a.Sessions)
	}
	for _, s := range r.Sessions {
		s.EndedByHolder = view.IsEndedByHolder(s.Session) // older releases left it out
		told, _ := json.Marshal(s.Session)                // both were JSON a moment ago
		folded, _ := json.Marshal(view.Session(a.State.Session(s.SessionID).At(r.MadeAt)))
		if !bytes.Equal(told, folded) {
			a.Fail(0, "the report does not match the events of session %s", s.SessionID)
		}
	}
	for _, ask := range r.Asks {
		told, _ := json.Marshal(ask)
		folded, _ := json.Marshal(view.Ask(a.State.Ask(ask.AskID, r.MadeAt)))
		if !bytes.Equal(told, folded) {
			a.Fail(0, "the report does not match the events of ask %s", ask.AskID)
		}
	}
	for _, fault := range r.Faults {
		a.Fail(fault.Seq, "when the bundle was made, the log had this fault: %s", fault.What)
	}
	w.Sessions = slices.DeleteFunc(w.Sessions, func(id string) bool {
		outside := !r.mustHold(id) && a.State.Session(id).Status == ""
		if outside {
			a.Notes = append(a.Notes, "The message given names session "+id+", which is not part of this bundle.")
		}
		return outside
	})
	return checkConfig(files, keys, head, a, r)
}
