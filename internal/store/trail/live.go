package trail

import (
	"bytes"
	"context"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/ledger"
	"github.com/breakglass/breakglass/internal/store/tail"
	"github.com/breakglass/breakglass/internal/view"
)

// Updates is the source of what each message of the log says about a session.
func Updates(l *ledger.Ledger, session string) tail.Source[client.Update] {
	return tail.Source[client.Update]{Log: l.Log, Filter: events.Everything, Open: func(ctx context.Context, m events.Message) (client.Update, bool, error) {
		if ledger.Follows(m.Subject) {
			return eventUpdate(ctx, l, session, m)
		}
		if !bytes.Contains(m.Body, []byte(session)) {
			return client.Update{}, false, nil
		}
		update := batchUpdate(l, session, m)
		return update, len(update.Uses)+len(update.Results) > 0, nil
	}}
}

// eventUpdate waits for the ledger to fold any event, since a later use is judged by it.
func eventUpdate(ctx context.Context, l *ledger.Ledger, session string, m events.Message) (_ client.Update, found bool, err error) {
	counted, err := l.IsValid(ctx, m)
	if err != nil || !counted || m.Subject != events.SessionSubject(session) {
		return client.Update{}, false, err
	}
	e, _ := l.Keys.Open(m) // it counted, so it opens
	event, err := view.Event(e)
	return client.Update{Seq: m.Seq, Event: &event}, true, err
}

func batchUpdate(l *ledger.Ledger, session string, m events.Message) client.Update {
	e, _ := l.Keys.Open(m) // a stray has no data
	batch, _ := e.Data.(events.GrantUsed)
	var judged []grant.JudgedUse
	l.View(func(st *grant.State) { judged = st.Judge(m.Seq, batch) })
	update := client.Update{Seq: m.Seq}
	for i := range judged {
		if judged[i].Session == session {
			update.Uses = append(update.Uses, view.Use(&judged[i]))
		}
	}
	for _, r := range batch.Results {
		if r.Session == session {
			update.Results = append(update.Results, client.UseResult{
				Seq: r.Seq, BatchIndex: r.Index, Result: r.Result, ResultStatus: string(view.ResultStatus(r.Status, r.Result)), TransactionOutcome: string(r.Transaction),
			})
		}
	}
	return update
}
