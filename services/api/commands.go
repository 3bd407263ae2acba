package api

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/budget"
	"github.com/breakglass/breakglass/internal/store/ledger"
	"github.com/breakglass/breakglass/internal/store/recording"
	"github.com/breakglass/breakglass/internal/view/summary"
)

// A summary lists so many commands, and reads the recordings for so long.
const maxCommands, maxCommandsTime = 200, 5 * time.Second

const someCommandsMissing = "Some commands may not be listed: there are many, a shell does not show them, or a recording is long or gone. Play the recordings for the rest."

// readCommands returns the command lines that the caller may read. If it misses any, it says so in b.
func (a *api) readCommands(c *call, b *summary.Builder, longLine *budget.Holding) (commands []client.Command) {
	bySession, ids := map[string][]client.Use{}, []string{}
	for _, u := range b.Processes() {
		if u.RecordingID == "" || !a.Policy.MayReadRecordings(c.who, a.Ledger.Session(u.SessionID), events.Now()) {
			continue
		}
		if bySession[u.SessionID] == nil {
			ids = append(ids, u.SessionID)
		}
		bySession[u.SessionID] = append(bySession[u.SessionID], u)
	}
	if len(ids) == 0 {
		return nil
	}
	if err := cmp.Or(a.readings.admit(c), a.Space.Check()); err != nil {
		b.Caveat("The commands are not listed: " + err.Error() + ".")
		return nil
	}
	limit := maxCommandsTime
	if pageDue, isHurried := c.Deadline(); isHurried { // the console must still have time to show the rest
		limit = min(limit, time.Until(pageDue)/2)
	}
	r := commandReader{api: a, call: c, longLine: longLine, deadline: time.Now().Add(limit)}
	isWhole := len(b.Processes()) < summary.MaxProcesses
	for _, id := range ids {
		isWhole = r.readSession(id, bySession[id]) && isWhole
	}
	if !isWhole {
		b.Caveat(someCommandsMissing)
	}
	slices.SortStableFunc(r.commands, func(x, y client.Command) int { return x.At.Compare(y.At) })
	return r.commands
}

type commandReader struct {
	*api
	call     *call
	longLine *budget.Holding
	deadline time.Time
	commands []client.Command
}

// readSession stores the reading before it reads anything. It reports whether it found every command.
func (r *commandReader) readSession(id string, processes []client.Use) (isWhole bool) {
	if time.Now().After(r.deadline) {
		return false
	}
	store, listed, err := r.listed(r.call, id)
	if err != nil || len(listed) == 0 {
		return false
	}
	reading := events.RecordingRead{Recording: "*", OnlyCommands: true, Caller: r.caller(r.call)}
	if r.append(r.call, events.SessionSubject(id), ledger.Always(reading)) != nil {
		return false
	}
	ctx, cancel := context.WithDeadline(r.call, r.deadline)
	defer cancel()
	isWhole = true
	for _, u := range processes {
		i := slices.IndexFunc(listed, func(l recording.Listed) bool { return l.ID == u.RecordingID })
		if i < 0 || r.readRecording(ctx, store, listed[i], u) != nil {
			isWhole = false
		}
	}
	return isWhole
}

var errCommandsMissed = errors.New("the recording may have commands that the summary does not list")

func (r *commandReader) readRecording(ctx context.Context, store *recording.Store, listed recording.Listed, u client.Use) (err error) {
	if len(r.commands) >= maxCommands || ctx.Err() != nil {
		return cmp.Or(ctx.Err(), errCommandsMissed)
	}
	content, sink := io.Pipe()
	copied := make(chan struct{})
	ctx, stop := context.WithCancel(ctx)
	context.AfterFunc(ctx, func() { content.CloseWithError(context.Canceled) })
	go func() {
		defer close(copied)
		sink.CloseWithError(store.Copy(ctx, sink, r.Ledger.Keys, listed, r.longLine))
	}()
	var found []client.Command
	if listed.Terminal {
		found, err = summary.ReadTyped(u, content, maxCommands-len(r.commands))
	} else {
		found, err = summary.ReadCommand(u, content)
	}
	stop()
	<-copied
	r.commands = append(r.commands, found...)
	if len(r.commands) >= maxCommands || len(found) == 0 {
		return errCommandsMissed
	}
	return err
}
