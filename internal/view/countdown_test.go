package view

import (
	"strings"
	"testing"
	"time"
)

func TestCountdownWarnsOnceForEachExpiry(t *testing.T) {
	began, c := time.Date(2026, 1, 1, 3, 0, 0, 0, time.UTC), Countdown{Session: "S"}
	for _, step := range []struct {
		minute, expiry int
		want           string
	}{
		{0, 10, ""},
		{5, 10, "ends in 5 min, at 03:10:00 UTC, and its connections will then close. To keep them open, run this in another terminal: breakglass extend S"},
		{6, 10, ""},
		{7, 11, "ends in 4 min, at 03:11:00 UTC"},
		{8, 60, "has been extended, and now ends at 04:00:00 UTC"},
		{9, 60, ""},
		{56, 60, "It cannot be extended"},
		{61, 61, ""},
	} {
		at := func(minute int) time.Time { return began.Add(time.Duration(minute) * time.Minute) }
		got := c.Next(at(step.minute), at(step.expiry), func() bool { return step.expiry < 60 })
		if !strings.Contains(got, step.want) || (got == "") != (step.want == "") {
			t.Errorf("at minute %d: got %q, want %q", step.minute, got, step.want)
		}
	}
}
