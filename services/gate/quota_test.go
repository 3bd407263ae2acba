package gate

import (
	"context"
	"errors"
	"fmt"
	"slices"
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
