package host

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/forensics/audit"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/ledger"
)

// ErrUnknownCredential means that something was to be kept that is not in doubt.
var ErrUnknownCredential = errors.New("--keep does not match any listed passkey or password")

// An Acknowledgement is what an operator asks for.
type Acknowledgement struct {
	Reason string
	// Keep names passkeys and passwords by their labels, or all of someone's by that person's name.
	Keep   []string
	DryRun bool
	// Confirm asks a person at a terminal. If it is nil, only Keep counts.
	Confirm func(question string) (bool, error)
}

// A doubted passkey or password is one whose removal may be what the log has lost.
type doubted struct {
	events.Withdrawal
	label, description string
}

// Acknowledge lists the log's faults and gaps, and appends the event that names them.
func (h *Host) Acknowledge(ctx context.Context, ask Acknowledgement, out io.Writer) error {
	api, err := h.Signer(events.API)
	if err != nil {
		return err
	}
	l, err := h.Follow(ctx)
	if err != nil {
		return err
	}
	a := audit.New(h.Keys)
	if err := h.audit(ctx, a); err != nil {
		return err
	}
	d, faults := a.Unacknowledged()
	if len(faults) == 0 && l.Damaged() == nil {
		return cmp.Or(a.Err(), errors.New("there is nothing to acknowledge: the log has no new fault or gap"))
	}
	for _, fault := range faults {
		fmt.Fprintln(out, fault)
	}
	if err := h.checkRetiredBy(a.Messages, "the end of what is left"); err != nil {
		return err
	}
	loss := l.Loss()
	d.Reason, d.CutThrough, d.Unreadable = ask.Reason, loss.CutThrough, len(loss.Unreadable)
	subjects, anySubject := lostFrom(l, a, d)
	d.EndsAccess = anySubject || len(subjects) > 0 || l.Damaged() != nil
	if d.EndsAccess {
		fmt.Fprintln(out, "A revocation may be among the lost events, so this ends every live grant, sign-in and open invite.")
	}
	inDoubt := credentialsOf(a.State, func(p grant.Person) bool {
		return anySubject || slices.Contains(subjects, events.PersonSubject(p.Name))
	})
	if d.Withdrawn, err = ask.withdraw(inDoubt, out); err != nil {
		return err
	}
	if ask.DryRun {
		fmt.Fprintln(out, "Nothing was written.")
		return nil
	}
	if ask.Confirm != nil {
		if sure, err := ask.Confirm("This is recorded permanently, and ops is notified. Acknowledge it?"); !sure {
			return cmp.Or(err, errors.New("nothing was written"))
		}
	}
	return h.record(ctx, l, api, d, out)
}

func (h *Host) record(ctx context.Context, l *ledger.Ledger, api *events.Signer, d events.DamageAcknowledged, out io.Writer) error {
	if err := l.Append(ctx, api, events.RestoreSubject, Actor, ledger.Always(d)); err != nil {
		return fmt.Errorf("%w; see that this NATS user may write to %s, and run it again", err, events.RestoreSubject)
	}
	var all []grant.Acknowledgement
	l.View(func(st *grant.State) { all = st.Acknowledgements() })
	fmt.Fprintf(out, "Acknowledged as %s. To accept this damage, an auditor runs: breakglass verify --accept %[1]s\n", all[len(all)-1].Name)
	if d.CutThrough != 0 || d.Gaps.Count() > l.Loss().Placeholders {
		fmt.Fprintln(out, "Next, back up and restore onto a healthy disk. NATS cannot repair its store, and may truncate it at a bad record after a crash.")
	}
	// The gates refuse these already. If this fails, the next api to run revokes them.
	_, err := l.RevokeAll(ctx, api, Actor, grant.DamageReason, func(s grant.Session) bool { return s.EndOrphan(events.Now()) != nil })
	return err
}

// lostFrom returns the subjects that the rules fold and that may have lost an event, or that it could be any of them.
func lostFrom(l *ledger.Ledger, a *audit.Audit, d events.DamageAcknowledged) (subjects []events.Subject, anySubject bool) {
	subjects = slices.DeleteFunc(slices.Clone(a.Suspects()), func(s events.Subject) bool { return !ledger.Follows(s) })
	anySubject = d.CutThrough != 0
	if loss := l.Loss(); len(d.Gaps) > 0 || l.Damaged() != nil {
		acknowledged := a.State.Gaps().Without(d.Gaps...).Count()
		subjects = append(subjects, loss.Unreadable...)
		anySubject = anySubject || loss.Dropped > 0 || loss.Placeholders > acknowledged
	}
	// An earlier acknowledgement stood there, and may have withdrawn anyone's.
	return subjects, anySubject || slices.Contains(subjects, events.RestoreSubject)
}

func credentialsOf(st *grant.State, inDoubt func(grant.Person) bool) (all []doubted) {
	for _, p := range st.People() {
		if !inDoubt(p) {
			continue
		}
		for _, key := range p.Passkeys() {
			all = append(all, doubted{
				events.Withdrawal{User: p.Name, CredentialID: key.CredentialID}, fmt.Sprintf("%s/%.12s", p.Name, key.CredentialID),
				fmt.Sprintf("passkey %q, added %s", text.Line(key.Name, 40), key.Enrolled.At.Format(time.DateOnly)),
			})
		}
		if set := p.Password.Set; set.Happened() {
			all = append(all, doubted{events.Withdrawal{User: p.Name}, p.Name + "/password", "password, set " + set.At.Format(time.DateOnly)})
		}
	}
	return all
}

func (c doubted) isNamedBy(name string) bool {
	name = strings.TrimSpace(name)
	i := max(strings.LastIndex(name, "/"), 0) // a passkey's id keeps its case
	return text.Fold(name) == c.User || text.Fold(name[:i])+name[i:] == c.label
}

// withdraw returns those that the operator does not confirm.
func (ask Acknowledgement) withdraw(inDoubt []doubted, out io.Writer) (withdrawn []events.Withdrawal, err error) {
	for _, name := range ask.Keep {
		if !slices.ContainsFunc(inDoubt, func(c doubted) bool { return c.isNamedBy(name) }) {
			return nil, fmt.Errorf("%w: %q; --dry-run lists them", ErrUnknownCredential, name)
		}
	}
	if len(inDoubt) > 0 {
		fmt.Fprintln(out, "One of the lost events may have removed any of these. Ask each owner, and --keep only those that should still work:")
	}
	for _, c := range inDoubt {
		keep := slices.ContainsFunc(ask.Keep, c.isNamedBy)
		if ask.Confirm != nil && len(ask.Keep) == 0 && !ask.DryRun {
			if keep, err = ask.Confirm(text.Visible(fmt.Sprintf("Keep the %s, of %s?", c.description, c.User))); err != nil {
				return nil, err
			}
		}
		fate := "keep"
		if !keep {
			fate, withdrawn = "withdraw", append(withdrawn, c.Withdrawal)
		}
		fmt.Fprintf(out, "  %-8s  %s  %s\n", fate, text.Visible(c.label), c.description)
	}
	return withdrawn, nil
}
