// Package summary sums up what grants were used for: what changed, what was read, and what deserves a second look.
//
// It works by plain rules on the event log alone, so it needs no recording and shows no value. A use that may have
// written and that no rule can attribute is listed as such. Its memory does not grow with the number of uses, which
// may be added in any order.
package summary

import (
	"cmp"
	"slices"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/view"
)

const (
	maxOpen, maxLatest = 20, 25
	// MaxProcesses is how many shells and commands [Builder.Processes] returns.
	MaxProcesses = 100
)

// A Builder gathers a summary. The zero value is ready.
type Builder struct {
	changes, reads section
	flags          map[flag]*section
	tally          view.Tally
	caveats        []string

	open, processes, latest []client.Use
	active                  map[string]bool
}

// AddSession adds what the log says of a session itself. usesUnknown is as [grant.State.UsesUnknown] gives it.
func (b *Builder) AddSession(s grant.Session, usesUnknown bool) {
	if b.active == nil {
		b.active = map[string]bool{}
	}
	b.active[s.ID] = s.Status == grant.Active
	if usesUnknown {
		b.Caveat("The event log was restored or damaged during the grant, so some uses may be missing.")
	}
	for _, target := range s.NotStopped {
		b.flagged(notStopped).state(subject{target: target}, "work that "+s.Grantee+" started may still be running")
	}
	if view.IsCutOff(view.Session(s)) {
		b.flagged(revokedByOther).state(subject{}, s.RevokedBy+" revoked the grant of "+s.Grantee)
	}
}

// Caveat adds a sentence about what the summary cannot know.
func (b *Builder) Caveat(sentence string) {
	if !slices.Contains(b.caveats, sentence) {
		b.caveats = append(b.caveats, sentence)
	}
}

// AddRefusals adds refusals that a gate only counted.
func (b *Builder) AddRefusals(n int) { b.tally.Refused += n }

// Add adds a use, with its result if it has one.
func (b *Builder) Add(u client.Use) {
	b.tally.Add(u, 1)
	if !view.IsFolded(u) {
		b.latest = keepLast(b.latest, u, maxLatest)
	}
	switch refusal.Code(u.Outcome) {
	case grant.Allowed:
		b.addAllowed(u)
	case refusal.GrantRevoked, refusal.GrantExpired:
		b.flagged(usedAfterEnd).add(placeOf(u), u, deed{verb: "refused", noun: "attempt", fate: lasted}, 1)
	default:
	}
}

func (b *Builder) addAllowed(u client.Use) {
	if u.Redacted {
		b.flagged(redacted).add(placeOf(u), u, deed{verb: "had a password, a token or a Secret", noun: u.Class, fate: lasted}, 1)
	}
	class := events.Class(u.Class)
	if class == events.ClassConnection || class == events.ClassShell || class == events.ClassCommand {
		if u.ResultStatus == "" {
			b.open = keepFirst(b.open, u, maxOpen)
		}
	}
	switch class {
	case events.ClassConnection:
	case events.ClassStatement:
		b.addStatement(u)
	case events.ClassFile:
		b.addFile(u)
	case events.ClassShell, events.ClassCommand:
		b.addProcess(u)
	default:
		b.addRequest(u)
	}
}

// Processes returns the first shells and commands, whose recordings have the command lines.
func (b *Builder) Processes() []client.Use { return b.processes }

// Summary returns all but the commands.
func (b *Builder) Summary() client.Summary {
	s := client.Summary{
		Changes: b.changes.lines(), Reads: b.reads.lines(), Flags: []client.SummaryLine{}, Caveats: b.caveats, Tally: client.Tally(b.tally), Latest: b.latest,
		Open: slices.DeleteFunc(slices.Clone(b.open), func(u client.Use) bool { return !b.active[u.SessionID] }),
	}
	rank := func(l client.SummaryLine) int {
		return slices.Index([]string{client.EffectLasted, client.EffectUnknown, client.EffectNone}, l.Effect)
	}
	slices.SortStableFunc(s.Changes, func(a, b client.SummaryLine) int { return cmp.Compare(rank(a), rank(b)) })
	for _, f := range flags {
		s.Flags = append(s.Flags, b.linesOf(f)...)
	}
	return s
}

func inLogOrder(a, b client.Use) int {
	return cmp.Or(cmp.Compare(a.Seq, b.Seq), cmp.Compare(a.BatchIndex, b.BatchIndex))
}

// keepFirst adds u to a list that is in the order of the log, and keeps its first n.
func keepFirst(uses []client.Use, u client.Use, n int) []client.Use {
	i, found := slices.BinarySearchFunc(uses, u, inLogOrder)
	if found || i >= n {
		return uses
	}
	return slices.Insert(uses[:min(len(uses), n-1)], i, u)
}

// keepLast is [keepFirst] for the last n.
func keepLast(uses []client.Use, u client.Use, n int) []client.Use {
	i, _ := slices.BinarySearchFunc(uses, u, inLogOrder)
	uses = slices.Insert(uses, i, u)
	return slices.Delete(uses, 0, max(len(uses)-n, 0))
}
