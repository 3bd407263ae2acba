package host

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/cli"
	"github.com/breakglass/breakglass/internal/forensics/audit"
	"github.com/breakglass/breakglass/internal/forensics/evidence"
	"github.com/breakglass/breakglass/internal/forensics/export"
	"github.com/breakglass/breakglass/internal/store/checkpoint"
	"github.com/breakglass/breakglass/internal/store/keys"
	"github.com/breakglass/breakglass/internal/store/scan"
	"github.com/breakglass/breakglass/internal/view/confighistory"
)

// A Source is a log to audit, and the keys to trust for it.
type Source struct {
	Keys *events.Keyring
	// Live opens the installation. If it is nil, Path names an export or a bundle, and "-" is standard input.
	Live     func() (*Host, error)
	Path     string
	Progress scan.Progress
}

// TrustedKeys reads a trusted.json, or the one in a folder, and returns the file's path too.
func TrustedKeys(path string) (*events.Keyring, string, error) {
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		path = keys.Dir(path).TrustedPath()
	}
	ring, err := keys.ReadKeyring(path)
	if errors.Is(err, os.ErrNotExist) {
		err = fmt.Errorf("%w; the installation keeps trusted.json in its keys_dir", err)
	}
	return ring, path, err
}

// Verify audits the source, and holds it against the messages in a file, if one is named. accept names acknowledgements of damage.
// An error means that it could not be read; what is wrong with it is in the report.
func (s Source) Verify(ctx context.Context, checkpointPath string, accept []string) (*audit.Report, error) {
	witness, err := s.witness(checkpointPath)
	if err != nil {
		return nil, err
	}
	a := audit.New(s.Keys)
	if info, statErr := os.Stat(s.Path); statErr == nil && info.IsDir() {
		err = evidence.Check(s.Path, s.Keys, a, &witness)
	} else {
		err = s.read(ctx, a, func(h *Host) error { return h.verify(ctx, a) })
	}
	if err != nil {
		return nil, err
	}
	if s.Live == nil && a.Parts > 0 {
		a.Notes = append(a.Notes, "The log has the digests of "+text.Plural(a.Parts, "part")+" of recordings, which are not part of an export. `breakglass verify` on the host checks those.")
	}
	for i, name := range accept {
		accept[i] = strings.ToLower(strings.TrimSpace(name))
	}
	a.Accept(accept)
	a.Conclude(witness)
	return &a.Report, nil
}

// Replay prints the answer to a question about the past. It fails, after that, if the log has a fault.
func (s Source) Replay(ctx context.Context, question audit.Replay, out cli.Output, remarks io.Writer) error {
	a := audit.New(s.Keys)
	question.Listen(a)
	if err := s.read(ctx, a, func(h *Host) error { return h.audit(ctx, a) }); err != nil {
		return err
	}
	if a.Incomplete {
		return a.Err()
	}
	a.PrintAcknowledged(remarks)
	if a.SealedAt != nil && question.At.After(*a.SealedAt) {
		fmt.Fprintf(remarks, "The export was made at %s, and knows of nothing later.\n", cli.Local(*a.SealedAt))
	}
	if question.Session == "" {
		at, sessions := question.Sessions()
		then := struct {
			client.SessionList
			Asks   []client.Ask         `json:"asks,omitempty"`
			Config []confighistory.Line `json:"config,omitempty"`
		}{client.SessionList{Sessions: sessions}, question.Asks(), question.Config()}
		return errors.Join(a.Err(), cli.Print(out, then, func() {
			cli.PrintMoment(out, at, sessions)
			if then.Asks != nil {
				fmt.Fprintln(out)
				cli.PrintAsks(out, then.Asks)
			}
			printPolicy(out, then.Config)
		}))
	}
	story, err := question.Story()
	if err != nil {
		return errors.Join(err, a.Err())
	}
	return errors.Join(a.Err(), cli.Print(out, story, func() {
		cli.PrintSession(out, story.Session, story.Events)
		cli.PrintUses(out, "use", story.Uses, true)
		for _, c := range story.Counted {
			fmt.Fprintf(out, "  %s  %-13s  %d more since %s, only counted\n", cli.Local(c.Until), text.Line(c.Code, 40), c.Count, cli.Local(c.Since))
		}
		if story.UsesUnknown {
			fmt.Fprintln(out, "The log was restored or damaged during this grant, so later uses are unknown.")
		}
	}))
}

// read has a read the export, or else has readLive read the log itself.
func (s Source) read(ctx context.Context, a *audit.Audit, readLive func(*Host) error) error {
	if s.Live != nil {
		h, err := s.Live()
		if err != nil {
			return err
		}
		defer h.Close()
		h.Keys = s.Keys
		return readLive(h)
	}
	f, err := openInput(s.Path)
	if err != nil {
		return err
	}
	defer f.Close()
	defer context.AfterFunc(ctx, func() { f.Close() })()
	if err := a.ReadExport(s.Progress.Watch(export.Read(f, s.Keys))); err != nil {
		return fmt.Errorf("%s: %w", s.Path, err)
	}
	return ctx.Err()
}

func (s Source) witness(path string) (w checkpoint.Witness, err error) {
	if path == "" {
		return w, nil
	}
	f, err := openInput(path)
	if err != nil {
		return w, err
	}
	defer f.Close()
	if w, err = checkpoint.Read(f, s.Keys); err != nil {
		return w, fmt.Errorf("the checkpoint in %s cannot be used: %w", path, err)
	}
	return w, nil
}
