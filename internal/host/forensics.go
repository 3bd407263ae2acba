package host

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/config"
	"github.com/breakglass/breakglass/internal/forensics/audit"
	"github.com/breakglass/breakglass/internal/forensics/evidence"
	"github.com/breakglass/breakglass/internal/forensics/export"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/scan"
	"github.com/breakglass/breakglass/projections"
	"github.com/breakglass/breakglass/services/projector"
)

// Scan opens the whole log, as it stands when the reading starts.
func (h *Host) Scan(ctx context.Context) iter.Seq2[scan.Opened, error] {
	return h.Progress.Watch(scan.All(h.Keys, h.Log.Whole(ctx, 0)))
}

// audit reads the live log.
func (h *Host) audit(ctx context.Context, a *audit.Audit) error {
	if err := h.checkEnd(ctx, a); err != nil {
		return err
	}
	return a.ReadLive(h.Scan(ctx))
}

// checkEnd tells a of a loss at the log's end, which shows only to a ledger.
func (h *Host) checkEnd(ctx context.Context, a *audit.Audit) error {
	l, err := h.Follow(ctx)
	if err != nil {
		return err
	}
	if cut := l.Loss().CutThrough; cut != 0 {
		a.FailCut(cut)
	}
	return nil
}

// checkEndIsOnRecord fails if an export would pass for whole, though the log has lost its end.
func (h *Host) checkEndIsOnRecord(ctx context.Context) error {
	if h.newLedger().ReachesBookmark(ctx) {
		return nil
	}
	l, err := h.Follow(ctx)
	if err != nil {
		return err
	}
	var reported uint64
	l.View(func(st *grant.State) { reported = st.ReportedTruncation() })
	if l.Loss().CutThrough != 0 && reported == 0 {
		return fmt.Errorf("an export would not show this, so first start the service, which records it, or acknowledge it: %w", l.Damaged())
	}
	return nil
}

// Export writes the log, closed by a seal, and says what it did.
func (h *Host) Export(ctx context.Context, to Destination, remarks io.Writer) error {
	projector, err := h.Signer(events.Projector)
	if err != nil {
		return err
	}
	if err := h.checkEndIsOnRecord(ctx); err != nil {
		return err
	}
	var (
		messages uint64
		gaps     events.Spans
	)
	if err := to.write(func(w io.Writer) (err error) {
		messages, gaps, err = export.Write(w, h.Scan(ctx), projector)
		return err
	}); err != nil {
		return err
	}
	fmt.Fprintf(remarks, "Exported %s.\n", text.Plural(int(messages), "message"))
	if len(gaps) > 0 {
		fmt.Fprintf(remarks, "The log has lost the messages at sequence %v. The export marks those places, and `breakglass verify` reports them.\n", gaps)
	}
	return nil
}

// Evidence writes a bundle into dir. It returns how many sessions are in it, and what the audit of the log found.
func (h *Host) Evidence(ctx context.Context, dir string, scope evidence.Scope, withRecordings bool) (sessions int, found *audit.Report, err error) {
	projector, err := h.Signer(events.Projector)
	if err != nil {
		return 0, nil, err
	}
	a := audit.New(h.Keys)
	if err := h.checkEnd(ctx, a); err != nil {
		return 0, nil, err
	}
	var recordings evidence.Recordings
	if withRecordings {
		recordings = shelf{h, ctx}
	}
	sessions, err = evidence.Write(dir, scope, a, h.Scan(ctx), projector, recordings)
	return sessions, &a.Report, err
}

// verify audits the live log, and holds the tables and the recordings against it.
func (h *Host) verify(ctx context.Context, a *audit.Audit) error {
	a.ExpectRecordings()
	if err := h.verifyWithTables(ctx, a); err != nil || a.Incomplete || a.Parts == 0 {
		return err
	}
	return a.CheckRecordings(h.allParts(ctx), func(string) bool { return true })
}

func (h *Host) verifyWithTables(ctx context.Context, a *audit.Audit) error {
	if h.Config.Postgres.URL == "" {
		return h.audit(ctx, a)
	}
	tables, err := projections.OpenReadOnly(h.Config.Postgres.URL)
	if err != nil {
		return err
	}
	defer tables.Close()
	// The snapshot comes first, so that the log as read holds all that is in it.
	snapshot, err := tables.Compare(ctx)
	if err != nil {
		a.Notes = append(a.Notes, fmt.Sprintf("The tables were NOT compared with the log: %v.", err))
		return h.audit(ctx, a)
	}
	defer snapshot.Close(ctx)
	a.OnUse = snapshot.Expect
	if err := h.audit(ctx, a); err != nil || a.Incomplete {
		return err
	}
	differences, err := snapshot.Differences(ctx, a.State)
	if err != nil {
		differences = []string{fmt.Sprintf("the tables cannot be read: %v", err)}
	}
	if snapshot.Position.Seq > a.Messages {
		a.Fail(a.Messages+1, "the tables have read %d messages and the log has %d: it may have lost some", snapshot.Position.Seq, a.Messages)
	}
	advice := "`breakglass rebuild` repairs the tables"
	if !a.Sound() {
		advice = "the log has faults, so the tables may be the better record"
	}
	for _, difference := range differences {
		a.Fail(0, "%s; %s", difference, advice)
	}
	if snapshot.UntypedUses() > 0 {
		a.Notes = append(a.Notes, fmt.Sprintf("The columns class, may_write, result_status, recording_id and transaction_outcome were NOT compared for %s that an older "+
			"projector wrote. Run `breakglass rebuild` once every projector is upgraded.", text.Plural(snapshot.UntypedUses(), "use")))
	}
	if len(differences) == 0 {
		a.Notes = append(a.Notes, fmt.Sprintf("The tables agree with the log up to sequence %d, which is as far as they have read.", snapshot.Position.Seq))
	}
	return nil
}

// Rebuild is [projector.Rebuild].
func (h *Host) Rebuild(ctx context.Context) (setAside string, err error) {
	if h.Config.Postgres.URL == "" {
		return "", config.Fault(errors.New("postgres.url is not set, so there are no tables to rebuild"))
	}
	tables, err := projections.Open(h.Config.Postgres.URL)
	if err != nil {
		return "", err
	}
	defer tables.Close()
	return projector.Rebuild(ctx, tables, h.Log, h.Scan(ctx))
}
