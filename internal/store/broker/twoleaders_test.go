package broker

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

func TestNewLeadersLeaseWaitsUntilTheOwnNodeHasSteppedDown(t *testing.T) {
	for name, c := range map[string]struct {
		after         time.Duration
		isFromOwnNode bool
		reconnects    uint64
		want          error
	}{
		"another node leads":          {after: stepDownTime - time.Millisecond, want: errTwoLeaders},
		"and the old one has heard":   {after: stepDownTime},
		"and the process has moved":   {reconnects: 1},
		"its own node has a majority": {isFromOwnNode: true},
	} {
		synctest.Test(t, func(t *testing.T) {
			var conn Conn
			if err := conn.checkOneLeader(true, 0, errNoQuorum); !errors.Is(err, errNoQuorum) {
				t.Errorf("with no majority: got %v", err)
			}
			time.Sleep(c.after)
			if err := conn.checkOneLeader(c.isFromOwnNode, c.reconnects, nil); !errors.Is(err, c.want) {
				t.Errorf("%s: got %v, want %v", name, err, c.want)
			}
		})
	}
}
