package gate

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/relay"
)

type countedChecks struct {
	relay.Provider
	note func()
}

// Check never ends by itself, so nothing is reported.
func (c countedChecks) Check(ctx context.Context) (string, error) {
	c.note()
	<-ctx.Done()
	return "", errors.New("it hangs")
}

func TestChecksAreSpreadOverTheirInterval(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var (
			mu        sync.Mutex
			perSecond = map[int]int{}
			targets   []relay.Target
		)
		began := time.Now()
		for i := range 300 {
			targets = append(targets, relay.Target{Config: relay.Config{Name: setting.Name(fmt.Sprint(i))}, Provider: countedChecks{note: func() {
				mu.Lock()
				defer mu.Unlock()
				perSecond[int(time.Since(began).Seconds())]++
			}}})
		}
		checker := newTargetChecker(Options{Config: Config{CheckInterval: setting.Duration(time.Minute)}, Metrics: prometheus.NewRegistry(), Logger: slog.New(slog.DiscardHandler)})
		stop := checker.start(t.Context(), targets)
		time.Sleep(69 * time.Second)
		stop()
		if perSecond[0] != 10 || perSecond[29] != 10 || perSecond[45] != 0 || perSecond[60] != 5 || perSecond[68] != 5 {
			t.Errorf("the checks in each second are %v", perSecond)
		}
	})
}
