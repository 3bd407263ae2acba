// Package metrics derives Prometheus series from the log. They are not counted in the process,
// so they are right straight after a restart, and every copy reports the same values.
package metrics

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/broker"
	"github.com/breakglass/breakglass/internal/store/ledger"
)

var (
	grants  = prometheus.NewDesc("break_glass_grants_total", "Sessions in the log, by event: created (issued), denied, revoked, expired or reviewed.", []string{"scope", "event"}, nil)
	active  = prometheus.NewDesc("break_glass_active", "Grants that are active now.", nil, nil)
	overdue = prometheus.NewDesc("break_glass_reviews_overdue", "Ended sessions whose review is past due.", nil, nil)
	owed    = prometheus.NewDesc("break_glass_notices_owed", "Alarms and follow-ups that a channel has not accepted yet, including pages that min_open holds open.", nil, nil)
	tested  = prometheus.NewDesc("break_glass_last_test_alert_timestamp_seconds", "When a test alert last passed; 0 if none has.", nil, nil)
	size    = prometheus.NewDesc("break_glass_log_bytes", "The size of the log.", nil, nil)
	limit   = prometheus.NewDesc("break_glass_log_limit_bytes", "The log's size limit, or 0 if it is not known.", nil, nil)
	closed  = prometheus.NewDesc("break_glass_log_closed", "1 while this process refuses all access, because the log is damaged.", nil, nil)
	skipped = prometheus.NewDesc("break_glass_skipped_events_total", "Messages in the log that are not valid events, or that break the rules.", nil, nil)
)

// FromLog is a collector. The series of Scopes are there at zero before any session is.
type FromLog struct {
	Ledger *ledger.Ledger
	Space  *broker.SpaceWatch
	Scopes []string
}

// Describe implements [prometheus.Collector].
func (c FromLog) Describe(ch chan<- *prometheus.Desc) { prometheus.DescribeByCollect(c, ch) }

// Collect implements [prometheus.Collector].
func (c FromLog) Collect(ch chan<- prometheus.Metric) {
	var (
		counts   grant.Counts
		lastTest time.Time
	)
	c.Ledger.View(func(st *grant.State) { counts, lastTest = st.Counts(events.Now()), st.LastTest })
	for _, scope := range c.Scopes {
		if _, seen := counts.ByScope[scope]; !seen {
			counts.ByScope[scope] = grant.ScopeCounts{}
		}
	}
	for scope, t := range counts.ByScope {
		for event, n := range map[string]int{"created": t.Issued, "denied": t.Denied, "revoked": t.Revoked, "expired": t.Expired, "reviewed": t.Reviewed} {
			ch <- prometheus.MustNewConstMetric(grants, prometheus.CounterValue, float64(n), scope, event)
		}
	}
	space, isClosed := c.Space.Space(), 0.0
	if c.Ledger.Damaged() != nil {
		isClosed = 1
	}
	for series, value := range map[*prometheus.Desc]float64{
		active: float64(counts.Active), overdue: float64(counts.ReviewsOverdue), owed: float64(counts.NoticesOwed),
		tested: float64(max(lastTest.Unix(), 0)), size: float64(space.Used), limit: float64(space.Limit), closed: isClosed,
	} {
		ch <- prometheus.MustNewConstMetric(series, prometheus.GaugeValue, value)
	}
	ch <- prometheus.MustNewConstMetric(skipped, prometheus.CounterValue, float64(c.Ledger.Skipped()))
}
