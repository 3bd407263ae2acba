package gate

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
)

func TestRefusalsAreCountedOnceAMinute(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		bs, began := newQuotas(), time.Now()
		ctx, stop := context.WithCancel(t.Context())
		var stored []string
		go bs.reportRefusals(ctx, func(_ context.Context, counted events.RefusalsCounted) error {
			if time.Since(began) == 2*time.Minute {
				return errors.New("NATS is down")
			}
			stored = append(stored, fmt.Sprint(time.Since(began), counted.Counts))
			return nil
		})
		time.Sleep(time.Second / 2)
		for range 150 {
			bs.countRefusal("S", refusal.GrantRevoked)
			time.Sleep(time.Second)
		}
		time.Sleep(3*time.Minute - time.Second/2) // in which there is nothing to say
		bs.countRefusal("T", refusal.WrongScope)
		stop()
		synctest.Wait()
		if want := []string{"1m0s [{S grant_revoked 60}]", "3m0s [{S grant_revoked 90}]", "5m30s [{T wrong_scope 1}]"}; !slices.Equal(stored, want) {
			t.Errorf("got %q", stored)
		}
	})
}

func TestRoutineRefusalsDoNotCrowdOutANewOne(t *testing.T) {
	var q quota
	recorded := func(times int, path func(int) string, byRelay bool) (n int) {
		for i := range times {
			if q.takeRefusal(events.Use{Target: "fleet", Path: path(i)}, byRelay) {
				n++
			}
		}
		return n
	}
	got := []int{
		recorded(500, func(int) string { return "env LC_TERMINAL" }, true), recorded(5, strconv.Itoa, false),
		recorded(5, func(int) string { return "direct-tcpip" }, true), recorded(500, strconv.Itoa, true),
	}
	if want := []int{recordedRefusals + 1, 0, 1, recordedRefusalKinds - 2}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
