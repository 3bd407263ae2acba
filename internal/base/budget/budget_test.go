package budget

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

func TestTheBusiestNetworkLosesItsOldestSeat(t *testing.T) {
	crowd := newCrowd(4, 0)
	var evicted []string
	take := func(address string, weight int) *Seat {
		s := crowd.NewSeat(netip.MustParseAddr(address), weight, func() { evicted = append(evicted, address) })
		s.Take()
		return s
	}
	take("192.0.2.1", 1)
	renewed, left := take("2001:db8::1", 1), take("2001:db8::2", 1)
	take("2001:db8::3", 1)
	renewed.Take()
	left.Leave()
	take("2001:db8::4", 1)
	take("192.0.2.2", 2)
	if want := []string{"2001:db8::3", "2001:db8::1"}; !slices.Equal(evicted, want) {
		t.Errorf("evicted %v, want %v", evicted, want)
	}
}

func TestAGrantWaitsForItsShareAndKeepsNoOtherBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, began := withDescriptors(1024), time.Now()
		first, second := b.ForGrant("greedy"), b.ForGrant("greedy")
		reserve := func(h *Holding, size int) string { return fmt.Sprint(h.Reserve(t.Context(), size), time.Since(began)) }
		time.AfterFunc(time.Second, func() { first.Set(0) })
		got := []string{reserve(first, GrantBytes), reserve(b.ForGrant("other"), GrantBytes), reserve(second, 1)}
		if want := []string{"<nil> 0s", "<nil> 0s", "<nil> 1s"}; !slices.Equal(got, want) {
			t.Errorf("got %q", got)
		}
		if err := b.ForGrant("third").Reserve(t.Context(), GrantBytes); !errors.Is(err, errGrantShare) || time.Since(began) != time.Second+MaxWait {
			t.Errorf("past the share of all grants: %v after %v", err, time.Since(began))
		}
	})
}

func TestFewDescriptorsLeaveAReserve(t *testing.T) {
	if b := withDescriptors(1024); b.Connections.limit+b.Connections.exempt.limit+2*b.Relayed > 1024-100 {
		t.Errorf("clients may take %d and twice %d", b.Connections.limit, b.Relayed)
	}
}

func TestOneOwnerCannotTakeEveryConnectionOutOfTheCrowd(t *testing.T) {
	crowd := newCrowd(100, 8)
	authenticate := func(owner string) *Seat {
		s := crowd.NewSeat(netip.MustParseAddr("192.0.2.1"), 1, nil)
		s.Take()
		Authenticated(WithSeat(t.Context(), s), owner)
		return s
	}
	first, second, third, other := authenticate("greedy"), authenticate("greedy"), authenticate("greedy"), authenticate("other")
	got := []bool{first.IsTaken(), second.IsTaken(), third.IsTaken(), other.IsTaken()}
	first.Take() // its request has ended
	if got = append(got, authenticate("greedy").IsTaken()); !slices.Equal(got, []bool{false, false, true, false, false}) {
		t.Errorf("in the crowd: %v", got)
	}
}
