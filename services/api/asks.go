package api

import (
	"cmp"
	"context"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/ledger"
	"github.com/breakglass/breakglass/internal/view"
)

// maxWait is within the time that the server has to answer.
const maxWait = 50 * time.Second

func (a *api) makeAsk(c *call, in startRequest) (out client.Ask, err error) {
	if in.Grantee != "" {
		return out, refusal.Field("grantee", "is not allowed in an ask: the person who needs the access must make the ask")
	}
	terms, err := a.terms(c, in)
	if err != nil {
		return out, err
	}
	if err := a.Space.Check(); err != nil {
		return out, err
	}
	made := events.AskMade{OfAsk: events.OfAsk{Whose: events.Whose{User: c.who.User}, AskID: ulid.Make().String()}, Terms: terms, Caller: a.caller(c)}
	err = a.append(c, events.PersonSubject(c.who.User), func(st *grant.State, now time.Time) (events.Data, error) {
		return a.Policy.MakeAsk(st.Person(c.who.User), made, now)
	})
	return view.Ask(a.Ledger.Ask(made.AskID)), err
}

func (a *api) openAsks(c *call, _ nothing) (list client.AskList, err error) {
	if err := a.Ledger.Sync(c, events.KindPerson.All()); err != nil {
		return list, err
	}
	a.Ledger.View(func(st *grant.State) {
		for _, ask := range st.OpenAsks(events.Now()) {
			if a.Policy.MayReadAsk(c.who, ask) {
				list.Asks = append(list.Asks, view.Ask(ask))
			}
		}
	})
	return list, nil
}

// ask returns the one in the path, as it stands in the log now, if the caller may read it.
func (a *api) ask(c *call) (ask grant.Ask, err error) {
	id, ok := grant.SessionID(c.r.PathValue("id")) // both are ULIDs
	if ok {
		if err := a.Ledger.Sync(c, events.KindPerson.All()); err != nil {
			return ask, err
		}
	}
	switch ask = a.Ledger.Ask(id); {
	case ask.Status == "":
		return ask, refusal.New(refusal.NotFound, "there is no ask with that id")
	case !a.Policy.MayReadAsk(c.who, ask):
		return ask, refusal.New(refusal.Forbidden, "you may read only your own asks, and those that you could approve")
	}
	return ask, nil
}

type askQuery struct {
	Wait string `query:"wait" doc:"Like 30s, and up to 50s: how long to wait for an open ask to change."`
}

func (a *api) showAsk(c *call, in askQuery) (out client.Ask, err error) {
	patience, err := time.ParseDuration(cmp.Or(in.Wait, "0s"))
	if err != nil || patience < 0 || patience > maxWait {
		return out, refusal.Field("wait", "must be a duration like 30s, of at most %v", maxWait)
	}
	before, err := a.ask(c)
	if err != nil {
		return out, err
	}
	ctx, cancel := context.WithTimeout(c, patience)
	defer cancel()
	go func() {
		select {
		case <-a.Draining:
			cancel()
		case <-ctx.Done():
		}
	}()
	_ = a.Ledger.Await(ctx, func(st *grant.State) bool { // with no change, it is answered as it stands
		ask := st.Ask(before.AskID, events.Now())
		return ask.Status != grant.AskOpen || ask.LastSeq != before.LastSeq
	})
	return view.Ask(a.Ledger.Ask(before.AskID)), nil
}

func (a *api) declineAsk(c *call, in client.Decline) (client.Ask, error) {
	ask, err := a.ask(c)
	if err != nil {
		return client.Ask{}, err
	}
	err = a.append(c, events.PersonSubject(ask.User), func(st *grant.State, now time.Time) (events.Data, error) {
		return a.Policy.Decline(st.Ask(ask.AskID, now), c.who, in.Reason)
	})
	return view.Ask(a.Ledger.Ask(ask.AskID)), err
}

func (a *api) approveAsk(c *call, in client.Approval) (client.Access, error) {
	return a.answerAsk(c, in, false)
}

func (a *api) goOnAlone(c *call, in client.Approval) (client.Access, error) {
	return a.answerAsk(c, in, true)
}

// answerAsk reserves an ask for the caller's step-up, and then makes an ordinary request on its terms.
func (a *api) answerAsk(c *call, in client.Approval, alone bool) (access client.Access, err error) {
	ask, err := a.ask(c)
	if err != nil {
		return access, err
	}
	// Asked first with no session, so that nobody touches a passkey in vain.
	if _, err := a.Policy.Reserve(ask, c.who, alone, "", events.Now()); err != nil {
		return access, err
	}
	if err := a.Space.Check(); err != nil {
		return access, err
	}
	request := events.GrantRequested{Terms: ask.Terms, Caller: a.caller(c), AskID: ask.AskID}
	if request.StepUp, err = a.approve(c, in, "", request, ask.AskID); err != nil {
		return access, err
	}
	if err := a.Ledger.Sync(c, events.SessionSubject(request.StepUp.ID)); err != nil {
		return access, err
	}
	if err := a.append(c, events.PersonSubject(ask.User), func(st *grant.State, now time.Time) (events.Data, error) {
		if err := checkUnspent(st, request); err != nil {
			return nil, err
		}
		return a.Policy.Reserve(st.Ask(ask.AskID, now), c.who, alone, request.StepUp.ID, now)
	}); err != nil {
		return access, err
	}
	access, err = a.request(c, request)
	// So that whoever looks next finds it approved, or open again. Otherwise ConcludeAsks gets to it.
	_ = concludeAsk(context.WithoutCancel(c), a.Ledger, a.Signer, ask)
	return access, err
}

func concludeAsk(ctx context.Context, l *ledger.Ledger, signer *events.Signer, ask grant.Ask) error {
	if session := l.Ask(ask.AskID).Reservation.Session; session != "" {
		if err := l.Sync(ctx, events.SessionSubject(session)); err != nil {
			return err
		}
	}
	return l.Append(ctx, signer, events.PersonSubject(ask.User), string(events.API), func(st *grant.State, now time.Time) (events.Data, error) {
		return st.ConcludeAsk(ask.AskID, now), nil
	})
}

// ConcludeAsks writes down what has become of each ask, until ctx ends, starting with any that a crash left behind. Any number of copies may run.
func ConcludeAsks(ctx context.Context, l *ledger.Ledger, signer *events.Signer) {
	l.Reconcile(ctx, func(st *grant.State, plan *ledger.Plan) {
		for _, ask := range st.PersonOn(plan.Subject).Asks() {
			switch {
			case ask.Status != grant.AskOpen:
			case st.ConcludeAsk(ask.AskID, plan.Now) != nil:
				plan.Do("conclude "+ask.AskID, func(ctx context.Context) error { return concludeAsk(ctx, l, signer, ask) })
			case ask.Reservation.Session != "": // its session stands on another subject
				plan.WakeAt(plan.Now.Add(250 * time.Millisecond))
			default:
				plan.WakeAt(ask.ExpiresAt)
			}
		}
	})
}
