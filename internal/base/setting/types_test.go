package setting

import (
	"testing"
	"time"
)

func TestADurationIsWrittenAsOnTheCommandLine(t *testing.T) {
	const refused = 0
	for written, want := range map[string]time.Duration{
		"30s": 30 * time.Second, "200ms": 200 * time.Millisecond, "7d": 168 * time.Hour, "1d12h": 36 * time.Hour, "2 Days": 48 * time.Hour,
		"30": refused, "-1d": refused, "0d": refused, "d": refused, "": refused,
	} {
		var (
			duration Duration
			delay    Delay
		)
		err, _ := duration.UnmarshalText([]byte(written)), delay.UnmarshalText([]byte(written))
		if time.Duration(duration) != want || time.Duration(delay) != want || (err != nil) != (want == refused) {
			t.Errorf("%q: got %v and %v, %v", written, time.Duration(duration), time.Duration(delay), err)
		}
	}
}
