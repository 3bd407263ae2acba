package view

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/grant"
)

// A Tally counts a session's uses and puts the counts into words, in the same way for the alerts, the console,
// the command line and the evidence report. The zero value is ready.
type Tally client.Tally

// listedClasses is the order in which a tally lists them. Connections come last, since they lead to the targets' names.
var listedClasses = []events.Class{
	events.ClassRequest, events.ClassStatement, events.ClassFile, events.ClassShell, events.ClassCommand, events.ClassConnection,
}

// Add counts n uses that are like u.
func (t *Tally) Add(u client.Use, n int) {
	if u.Outcome != string(grant.Allowed) {
		t.Refused += n
		return
	}
	if i, found := slices.BinarySearch(t.Targets, u.Target); !found && u.Target != "" {
		t.Targets = slices.Insert(t.Targets, i, u.Target)
	}
	c := t.countOf(u.Class)
	c.Allowed += n
	if u.MayWrite {
		c.Writes += n
	}
	switch outcome := events.TransactionOutcome(u.TransactionOutcome); {
	case !HasTransaction(u) || outcome == events.Committed:
	case outcome == events.RolledBack:
		c.RolledBack += n
	case outcome == events.Mixed:
		c.Mixed += n
	default:
		c.Undecided += n
	}
	switch events.ResultStatus(u.ResultStatus) {
	case events.ResultOK:
	case events.ResultFailed:
		c.Failed += n
	case events.ResultCut:
		c.Cut += n
	case "":
		if u.Target != "" { // a proxy never reports a result
			c.NoResult += n
		}
	default:
		c.Unknown += n
	}
}

func (t *Tally) countOf(class string) *client.ClassCount {
	rank := func(class string) int { return slices.Index(listedClasses, events.Class(class)) }
	i, found := slices.BinarySearchFunc(t.Classes, class, func(c client.ClassCount, class string) int {
		return cmp.Or(cmp.Compare(rank(c.Class), rank(class)), cmp.Compare(c.Class, class))
	})
	if !found {
		t.Classes = slices.Insert(t.Classes, i, client.ClassCount{Class: class})
	}
	return &t.Classes[i]
}

// Allowed says what was allowed, as in "9 statements (2 writes, 1 failed), 1 connection to orders-db".
// It returns "" if nothing was.
func (t Tally) Allowed() string {
	var parts []string
	for _, c := range t.Classes {
		parts = append(parts, ClassWords(c))
	}
	words, targets := strings.Join(parts, ", "), text.Line(text.List(t.Targets), 1000)
	switch {
	case len(t.Targets) == 0:
		return words
	case len(t.Targets) == 1 && t.Classes[len(t.Classes)-1].Class == string(events.ClassConnection):
		return words + " to " + targets
	}
	return words + ", on " + targets
}

// String says what was allowed, and how much was refused.
func (t Tally) String() string {
	words := cmp.Or(t.Allowed(), "nothing allowed")
	if t.Refused > 0 {
		words += fmt.Sprintf("; %d refused", t.Refused)
	}
	return words
}

// ClassWords describes the uses of one class, as in "9 statements (2 writes, 1 failed)".
func ClassWords(c client.ClassCount) string {
	class, noun := events.Class(c.Class), text.Line(c.Class, 40)
	if class == events.ClassFile {
		noun = "file operation"
	}
	var details []string
	// Any shell or command may write, and no connection does.
	if class != events.ClassShell && class != events.ClassCommand && class != events.ClassConnection {
		details = append(details, text.Plural(c.Writes, "write"))
	}
	note := func(n int, what string) {
		if n > 0 {
			details = append(details, fmt.Sprint(n, " ", what))
		}
	}
	note(c.RolledBack, Transaction(string(events.RolledBack)))
	note(c.Mixed, Transaction(string(events.Mixed)))
	note(c.Undecided, Transaction(string(events.TransactionUnknown)))
	note(c.Failed, "failed")
	// It is normal for a connection to be open, or to end with its grant.
	if class != events.ClassConnection {
		note(c.Cut, "cut short")
		note(c.Unknown, "with an unknown result")
		note(c.NoResult, "with no result")
	}
	if details == nil {
		return text.Plural(c.Allowed, noun)
	}
	return text.Plural(c.Allowed, noun) + " (" + strings.Join(details, ", ") + ")"
}
