package text

import (
	"cmp"
	"fmt"
	"regexp"
	"strings"
	"time"
)

// Span writes a duration as a person would say it, to the minute: "45 min", "1 h 30 min".
func Span(d time.Duration) string {
	minutes := int(d.Round(time.Minute) / time.Minute)
	switch {
	case minutes < 60:
		return fmt.Sprintf("%d min", minutes)
	case minutes%60 == 0:
		return fmt.Sprintf("%d h", minutes/60)
	}
	return fmt.Sprintf("%d h %d min", minutes/60, minutes%60)
}

// An unescaped + in a URL's query arrives as a space, so an offset may have lost its sign.
var moment = regexp.MustCompile(`^(\d{4}-\d\d-\d\d)(?:[T ] *(\d\d?:\d\d)(:\d\d(?:[.,]\d+)?)? *?(Z|UTC|GMT|[-+ ]\d\d(?::?\d\d)?)?)?$`)

// ParseTime reads a date, a date and a time, or RFC 3339. Without an offset, s is in zone.
func ParseTime(s string, zone *time.Location) (time.Time, error) {
	bad := fmt.Errorf("must be a time like 2026-12-21, \"2026-12-21 14:05\" or 2026-12-21T14:05:00Z, not %q", Line(s, 40))
	parts := moment.FindStringSubmatch(strings.ToUpper(strings.TrimSpace(s)))
	if parts == nil {
		return time.Time{}, bad
	}
	layout, value := "2006-01-02 15:04:05", parts[1]+" "+cmp.Or(parts[2], "00:00")+cmp.Or(parts[3], ":00")
	switch offset := strings.NewReplacer(":", "", " ", "+").Replace(parts[4]); offset {
	case "":
	case "Z", "UTC", "GMT":
		zone = time.UTC
	default:
		layout, value = layout+"-0700", value+(offset + "00")[:5]
	}
	t, err := time.ParseInLocation(layout, value, zone)
	if err != nil {
		return time.Time{}, bad
	}
	return t, nil
}
