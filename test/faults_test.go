package test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/dev/localpg"
	"github.com/breakglass/breakglass/internal/dev/standin"
	"github.com/breakglass/breakglass/test/harness"
)

func TestPostgresDown(t *testing.T) {
	t.Parallel()
	ctx, pg := t.Context(), must(localpg.New(t.Context()))(t)
	t.Cleanup(pg.Close)
	pg.Stop()
	w := harness.Start(t, options{PostgresURL: pg.URL("postgres")})
	admin, alone := w.Admin(alice), w.Serve(events.Projector)
	for range 2 { // before the tables exist, and after
		must(admin.Revoke(ctx, admin.Granted().SessionID, "done"))(t)
		check(t, w.Main.Ready())
		contains(t, fmt.Sprint(alone.Ready()), "503")
		wantProblem(t, errOf(admin.List(ctx, client.Filter{})), 503, "unavailable", "Postgres")

		check(t, pg.Start(ctx))
		eventually(t, w.TablesEqualLog)
		eventually(t, alone.Ready)
		pg.Stop()
	}
}

func TestNATSDown(t *testing.T) {
	w, ctx := start(t, options{}), t.Context()
	admin := w.Admin(alice)
	id := admin.Granted().SessionID
	w.StopNATS()
	wantProblem(t, errOf(admin.Start(ctx, ask)), 503, "unavailable", "NATS")
	wantProblem(t, errOf(admin.Revoke(ctx, id, "done")), 503, "unavailable", "NATS")
	contains(t, fmt.Sprint(w.Main.Ready()), "503")

	w.StartNATS()
	eventually(t, w.Main.Ready)
	must(admin.Revoke(ctx, id, "done"))(t)
	admin.Granted()
}

// Each case stops the log after one more event, by leaving out the role or the receipt that would write the next.
func TestKilledBetweenAnyTwoEvents(t *testing.T) {
	t.Parallel()
	for written := 1; written <= 3; written++ {
		for _, late := range []bool{false, true} {
			t.Run(fmt.Sprintf("after %d, late %v", written, late), func(t *testing.T) {
				timeout, verdict := "30s", "active"
				if late {
					timeout, verdict = harness.Leeway.String(), "denied"
				}
				w := start(t, options{Manual: true, OwnNATS: true, Alerts: fmt.Sprintf("timeout = %q", timeout)})
				first := w.Spawn(events.API, events.Alerter)
				admin := w.Admin(alice)
				for _, s := range []*standin.Server{w.Slack, w.Postmark}[written-1:] {
					s.Fail(standin.Hold(nil))
				}
				held := admin.Hold(ask)
				var s client.Session
				eventually(t, func() error {
					s = must(admin.Session(t.Context(), held.ID))(t)
					receipts := slices.DeleteFunc(s.Alerts, func(a client.Alert) bool { return a.DeliveredAt == nil })
					return errIf(len(receipts) != written-1, "%d receipts", len(receipts))
				})
				first.Kill()
				if access, err := held.Answer(); err == nil {
					t.Fatalf("a killed process answered %+v", access)
				}

				w.Slack.Fail(nil)
				w.Postmark.Fail(nil)
				eventually(t, func() error { return errIf(late && time.Now().Before(s.AlertDeadline), "the deadline is ahead") })
				w.Spawn(events.Roles()...)
				admin.AwaitStatus(held.ID, verdict)
				if !late {
					must(admin.Claim(t.Context(), held.ID))(t) // the token was lost with the process
				}
			})
		}
	}
}

func TestForgeriesChangeNothing(t *testing.T) {
	w, ctx := start(t, options{Postgres: true}), t.Context()
	admin, release := w.Admin(alice), make(chan struct{})
	donor := w.Messages(events.SessionSubject(admin.Granted().SessionID))
	w.Slack.Fail(standin.Hold(release))
	w.Postmark.Fail(standin.Hold(release))
	held := admin.Hold(ask)
	subject := events.SessionSubject(held.ID)
	issued := events.GrantIssued{ExpiresAt: events.Now().Add(time.Minute)}

	w.Plant(events.Message{Subject: subject, Body: []byte(`{"type":"GrantIssued"}`)})
	w.Plant(events.Message{Subject: subject, Body: []byte("\x00\xff")})
	w.Plant(events.Message{Subject: "breakglass.session"})
	w.Plant(w.Messages(subject)[0])
	for _, m := range donor {
		m.Subject = subject
		w.Plant(m)
	}
	for _, role := range []events.Role{events.API, events.Granter, events.Gate, events.Projector} {
		w.Forge(role, events.Event{Subject: subject, Data: events.AlertDelivered{Channel: "slack", MessageID: "1"}})
		w.Forge(role, events.Event{Subject: subject, Data: events.AlertDelivered{Channel: "postmark", MessageID: "1"}})
	}
	for _, role := range events.Roles() {
		w.Forge(role, events.Event{Subject: subject, Data: issued})
	}
	admin.AwaitStatus(held.ID, "pending")
	equal(t, len(must(admin.Events(ctx, held.ID))(t)), 1)

	close(release)
	must(held.Answer())(t)
	must(admin.Revoke(ctx, held.ID, "done"))(t)
	for _, m := range w.Messages(subject) {
		w.Plant(m)
	}
	admin.AwaitStatus(held.ID, "revoked")
}

func TestGranterChecksTheAssertionItself(t *testing.T) {
	w := start(t, options{Postgres: true})
	admin := w.Admin(alice)
	request, _ := admin.Request(events.Now())
	d := request.Data.(events.GrantRequested)
	d.TTLMinutes, d.Reason = 240, "written with a stolen api key \x00 that Postgres would refuse"
	request.Data = d
	w.Forge(events.API, request)
	contains(t, admin.AwaitStatus(request.Subject.Key(), "denied").DeniedReason, "different request")
	w.Await(w.Postmark, request.Subject.Key(), "denied")

	honest, _ := admin.Request(events.Now())
	w.Forge(events.API, honest)
	admin.AwaitStatus(honest.Subject.Key(), "active")
}

func TestVerdictThatLandsAfterTheCallerWasTurnedAwayIsWithdrawn(t *testing.T) {
	w := start(t, options{Manual: true, Alerts: shortTimeout})
	link := harness.NewLink(t, w.NATS().URL)
	w.ServeVia(link.Addr(), events.API)
	w.Serve(events.Alerter)
	admin := w.Admin(alice)
	held := admin.Hold(ask)
	mend := link.Cut()
	w.Serve(events.Granter)
	wantProblem(t, errOf(held.Answer()), 503, "unavailable", "no token")
	mend()
	eventually(t, func() error {
		s, err := admin.Session(t.Context(), held.ID)
		return errors.Join(err, errIf(s.Status != "revoked" && s.Status != "denied", "the session is %s", s.Status))
	})
}

func TestReadersLeaveNoConsumerBehind(t *testing.T) {
	w := start(t, options{})
	admin := w.Admin(alice)
	id := admin.Granted().SessionID
	for range 20 {
		must(admin.Events(t.Context(), id))(t)
		w.Messages(events.Everything)
	}
	if n := must(w.Conn().JS.Stream(t.Context(), events.Stream))(t).CachedInfo().State.Consumers; n > 10 {
		t.Errorf("%d consumers", n)
	}
}

// Reading a use back then takes many round trips within the gate's 1.5 s, so it cannot share the cores.
func TestEverythingWorksWhileNoConsumerCanBeMade(t *testing.T) {
	w := startAlone(t, options{Manual: true})
	must(w.Conn().JS.CreateStream(t.Context(), jetstream.StreamConfig{
		Name: events.Stream, Subjects: []string{string(events.Everything)}, DenyDelete: true, DenyPurge: true, MaxConsumers: 1,
	}))(t)
	must(w.Conn().JS.CreateConsumer(t.Context(), events.Stream, jetstream.ConsumerConfig{Durable: "the-only-one"}))(t)
	w.Serve(events.Roles()...)
	admin := w.Admin(alice)
	access := admin.Granted()
	check(t, w.Use(access.Token).Err())
	must(admin.Revoke(t.Context(), access.SessionID, "done"))(t)
	wantProblem(t, w.Use(access.Token).Err(), 403, "grant_revoked")
}

// A silentOnce stream loses the first consumer that it makes.
type silentOnce struct {
	jetstream.Stream
	lost bool
}

func (s *silentOnce) CreateConsumer(ctx context.Context, config jetstream.ConsumerConfig) (jetstream.Consumer, error) {
	consumer, err := s.Stream.CreateConsumer(ctx, config)
	if err == nil && !s.lost {
		s.lost, err = true, s.DeleteConsumer(ctx, consumer.CachedInfo().Name)
	}
	return consumer, err
}

func TestReadingOutlastsASilentConsumer(t *testing.T) {
	w := start(t, options{Manual: true})
	want := w.Forge(events.Alerter, events.Event{Subject: events.ChannelsSubject, Data: events.ChannelChecked{Channel: "slack"}})
	js, got := w.Conn().JS, uint64(0)
	for m, err := range events.NewLog(js, &silentOnce{Stream: must(js.Stream(t.Context(), events.Stream))(t)}).Read(t.Context(), 0, events.Everything) {
		check(t, err)
		got = m.Seq
	}
	equal(t, got, want)
}

// A staleAtTimes stream makes no consumer, and has every other question answered by an old leader that has no message yet.
type staleAtTimes struct {
	jetstream.Stream
	questions int
}

func (s *staleAtTimes) CreateConsumer(ctx context.Context, _ jetstream.ConsumerConfig) (jetstream.Consumer, error) {
	<-ctx.Done()
	return nil, ctx.Err()
}

func (s *staleAtTimes) GetMsg(ctx context.Context, seq uint64, options ...jetstream.GetMsgOpt) (*jetstream.RawStreamMsg, error) {
	s.questions++
	if s.questions%2 == 1 {
		return nil, jetstream.ErrMsgNotFound
	}
	return s.Stream.GetMsg(ctx, seq, options...)
}

func TestFollowerSkipsNothingThatAnOldLeaderLacks(t *testing.T) {
	w := start(t, options{Manual: true, Unchecked: true})
	var want []uint64
	for _, subject := range []events.Subject{events.SessionSubject("a"), events.GateSubject("other", "0"), events.GateSubject("own", "0"), events.SessionSubject("b")} {
		if seq := w.Plant(events.Message{Subject: subject}); subject != events.GateSubject("other", "0") {
			want = append(want, seq)
		}
	}
	log := events.NewLog(w.Conn().JS, &staleAtTimes{Stream: must(w.Conn().JS.Stream(t.Context(), events.Stream))(t)})
	var got []uint64
	eventually(t, func() error {
		got = nil
		for m, err := range log.Follow(t.Context(), 0, events.KindSession.All(), events.GateSubject("own", "*")) {
			got = append(got, m.Seq)
			if err != nil || m.Seq == want[len(want)-1] {
				return err
			}
		}
		return nil
	})
	equal(t, got, want)
}
