package evidence

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/forensics/audit"
	"github.com/breakglass/breakglass/internal/forensics/export"
	"github.com/breakglass/breakglass/internal/store/checkpoint"
	"github.com/breakglass/breakglass/internal/store/scan"
	"github.com/breakglass/breakglass/internal/view/confighistory"
)

// configFile has the config's events. They stand apart from the others, since their chains also hold other sessions' events.
const configFile = "config.jsonl"

// A configReport is what the record of the config says about a bundle's period.
type configReport struct {
	Since time.Time `json:"since"`
	Until time.Time `json:"until"`
	// AtStart and AtEnd are the policy, the sign-in methods and the alert destinations.
	AtStart []confighistory.Line  `json:"at_start"`
	AtEnd   []confighistory.Line  `json:"at_end"`
	Changes confighistory.History `json:"changes"`
	Undone  []undoneChange        `json:"undone_within_a_day"`
}

// An undoneChange is one under which some of the bundle's grants were issued.
type undoneChange struct {
	confighistory.Undone
	Sessions []string `json:"sessions"`
}

// configOf returns nil if the log has no record of the config. With no period, it covers the time of r's sessions.
func configOf(a *audit.Audit, r report) *configReport {
	history := a.ConfigHistory()
	if len(history) == 0 {
		return nil
	}
	c := &configReport{Since: r.Since, Until: r.Until}
	for _, s := range r.Sessions {
		if r.isPeriod() {
			break
		}
		if c.Since.IsZero() || s.RequestedAt.Before(c.Since) {
			c.Since = s.RequestedAt
		}
		if end := *cmp.Or(s.EndedAt, &r.MadeAt); end.After(c.Until) {
			c.Until = end
		}
	}
	c.AtStart, c.AtEnd = history.At(c.Since, events.API, events.Alerter), history.At(c.Until, events.API, events.Alerter)
	c.Changes = history.Between(c.Since, c.Until)
	for _, undone := range history.Undone() {
		var under []string
		for _, s := range r.Sessions {
			if issued := a.State.Session(s.SessionID).Issued; issued.Happened() && undone.Covers(issued.Seq) {
				under = append(under, s.SessionID)
			}
		}
		if under != nil {
			c.Undone = append(c.Undone, undoneChange{undone, under})
		}
	}
	return c
}

func (c *configReport) wasUndoneAfter(s session) bool {
	return slices.ContainsFunc(c.Undone, func(u undoneChange) bool { return slices.Contains(u.Sessions, s.SessionID) })
}

func writeConfigEvents(w io.Writer, a *audit.Audit) error {
	messages := make([]events.Message, len(a.Config))
	for i, o := range a.Config {
		messages[i] = o.Message
	}
	return writeProven(w, a, messages)
}

// checkConfig compares the report's part on the config with the events behind it.
func checkConfig(files fs.FS, keys *events.Keyring, head checkpoint.Head, a *audit.Audit, r report) error {
	if r.Config == nil {
		return nil
	}
	f, err := files.Open(configFile)
	if err != nil {
		return err
	}
	defer f.Close()
	for line, err := range export.Lines(f) {
		if err != nil {
			return fmt.Errorf("%s: %w", configFile, err)
		}
		o := scan.Open(keys, line.Message())
		if _, isConfig := o.Event.Data.(events.ConfigEvent); o.Err != nil || !isConfig || !head.Includes(line.Message(), line.Proof) {
			a.Fail(line.Seq, "%s does not show it to be a record of the config at that place in the log", configFile)
			continue
		}
		a.Config = append(a.Config, o)
	}
	if !bytes.Equal(r.Config.facts(), configOf(a, r).facts()) {
		a.Fail(0, "the report does not match the events in %s", configFile)
	}
	return nil
}

// facts leaves out the words, which a later release may put differently.
func (c *configReport) facts() []byte {
	if c == nil {
		return nil
	}
	bare := *c
	bare.Changes, bare.Undone = slices.Clone(c.Changes), slices.Clone(c.Undone)
	for i := range bare.Changes {
		bare.Changes[i].Words = nil
	}
	for i := range bare.Undone {
		bare.Undone[i].Words = nil
	}
	encoded, _ := json.Marshal(bare) // it is plain
	return encoded
}
