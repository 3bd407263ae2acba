package relay_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/breakglass/breakglass/internal/base/budget"
)

func TestAClientHasTenSecondsToShowAToken(t *testing.T) {
	run(t, func(f *fixture) {
		silent, authenticated := f.dial("192.0.2.1"), f.connect(token)
		time.Sleep(10*time.Second - time.Millisecond)
		f.equal(silent.isClosed(), false)
		time.Sleep(time.Millisecond)
		f.equal(silent.isClosed(), true)
		f.equal(authenticated.send("SELECT 1"), "ok")
	})
}

func TestAFloodOfUnauthenticatedClientsCostsOnlyItsOwnNetwork(t *testing.T) {
	for _, address := range []func(int) string{
		func(int) string { return "192.0.2.1" },
		func(i int) string { return fmt.Sprintf("2001:db8::%x", i) },
	} {
		run(t, func(f *fixture) {
			authenticated, bystander, first := f.connect(token), f.dial("198.51.100.1"), f.dial(address(0))
			for i := range budget.MaxUnauthenticated {
				f.dial(address(i + 1))
			}
			f.equal(first.isClosed(), true)
			f.equal(bystander.send(token), "ready")
			f.equal(authenticated.send("SELECT 1"), "ok")
		})
	}
}
