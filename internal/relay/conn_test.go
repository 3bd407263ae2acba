package relay_test

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/test/relaytest"
)

const token, otherToken = relaytest.Token, relaytest.OtherToken

func TestAStatementIsRecordedAndThenForwarded(t *testing.T) {
	run(t, func(f *fixture) {
		p := f.connect(token)
		f.equal(p.send("UPDATE t"), "ok")
		f.equal(f.recorded(), "UPDATE t\n")
		f.wantForwarded("UPDATE t")
		f.equal(f.Metric("break_glass_relay_connections"), 1)
		p.Close()
		f.wantUses("CONNECT allowed ok ended: the client left", "SQL UPDATE t allowed ok done")
		f.equal(f.Metric("break_glass_relay_connections"), 0)
	})
}

func TestOnlyARealTokensRefusalIsRecorded(t *testing.T) {
	run(t, func(f *fixture) {
		f.Revoke(token)
		f.equal(f.dial("192.0.2.1").send("a guess"), relaytest.ErrInvalid)
		f.equal(f.dial("192.0.2.1").send(token), relaytest.ErrRevoked)
		f.wantUses("CONNECT grant_revoked")
	})
}

func TestARevokeEndsOnlyItsOwnIdleConnections(t *testing.T) {
	run(t, func(f *fixture) {
		revoked, other := f.connect(token), f.connect(otherToken)
		f.Revoke(token)
		f.equal(revoked.isClosed(), true)
		f.equal(other.send("SELECT 1"), "ok")
		f.wantUses("CONNECT allowed cut ended: grant_revoked", "CONNECT allowed", "SQL SELECT 1 allowed ok done")
	})
}

func TestNothingIsForwardedAfterARevokeThatTheGateHasNotReadYet(t *testing.T) {
	for _, line := range []string{"DROP TABLE t", "+a row"} {
		run(t, func(f *fixture) {
			p := f.connect(token)
			f.equal(p.send(line), "ok")
			f.RevokeUnseen(token)
			f.equal(p.send(line), "closed")
			f.wantForwarded(line)
		})
	}
}

func TestANewConnectionDoesNotWaitForTheLog(t *testing.T) {
	run(t, func(f *fixture) {
		f.StopLog()
		began := time.Now()
		f.equal(f.dial("192.0.2.1").send(token), relay.ErrLogUnavailable)
		f.equal(time.Since(began), time.Duration(0))
	})
}

func TestAnOpenConnectionWaitsForTheLog(t *testing.T) {
	for _, line := range []string{"UPDATE t", "+a row"} {
		run(t, func(f *fixture) {
			p := f.connect(token)
			restart := f.StopLog()
			f.equal(p.send(line), "waiting")
			time.Sleep(relay.MaxLogWait - 5*time.Second)
			f.wantForwarded()
			restart()
			f.equal(p.reply(), "ok")
			f.wantForwarded(line)
		})
	}
}

func TestAConnectionEndsOnceTheLogHasBeenAwayTooLong(t *testing.T) {
	run(t, func(f *fixture) {
		idle, busy := f.connect(token), f.connect(token)
		restart := f.StopLog()
		f.equal(busy.send("UPDATE t"), "waiting")
		time.Sleep(relay.MaxLogWait)
		f.equal([]bool{idle.isClosed(), busy.isClosed()}, []bool{true, true})
		f.wantForwarded()

		restart()
		time.Sleep(10 * time.Second)
		f.wantUses("CONNECT allowed cut ended: unavailable", "CONNECT allowed cut ended: unavailable")
	})
}

func TestAWriteWithAnUnclearOutcomeIsForwardedOnce(t *testing.T) {
	run(t, func(f *fixture) {
		p := f.connect(token)
		f.LoseAcks(1)
		f.equal(p.send("UPDATE t"), "ok")
		f.wantForwarded("UPDATE t")
		f.equal(f.recorded(), "UPDATE t\n")
		f.wantUses("CONNECT allowed", "SQL UPDATE t allowed", "SQL UPDATE t allowed ok done")
	})
}

func TestALongStatementIsStoredWholeBeforeItIsForwarded(t *testing.T) {
	run(t, func(f *fixture) {
		p, long := f.connect(token), strings.Repeat("0123456789", 120_000)
		f.equal(p.send(long), "ok")
		f.equal(f.recorded() == long+"\n", true)
		f.equal(f.Record().Writes, 1+3)
	})
}

func TestAStatementPastTheRecordLimitIsRefusedOnRecord(t *testing.T) {
	run(t, func(f *fixture) {
		p := f.connect(token)
		f.LimitContent(4)
		f.equal(p.send("UPDATE t"), "closed")
		f.wantForwarded()
		f.wantUses("CONNECT allowed cut ended: record_limit", "SQL UPDATE t record_limit")
	})
}

func TestResultsTravelWithTheNextStatement(t *testing.T) {
	run(t, func(f *fixture) {
		p := f.connect(token)
		for range 10 {
			f.equal(p.send("SELECT 1"), "ok")
		}
		time.Sleep(time.Second)
		f.equal(f.Record().Writes, 1+10+1)
		f.equal(f.Record().Reads, 0)
	})
}

func TestStoppingEndsConnectionsAndRecordsThat(t *testing.T) {
	run(t, func(f *fixture) {
		p, unauthenticated := f.connect(token), f.dial("192.0.2.1")
		f.equal(p.send("SELECT 1"), "ok")
		f.Stop()
		f.equal([]bool{p.isClosed(), unauthenticated.isClosed()}, []bool{true, true})
		f.equal(f.Record().Uses[0].Result.Result, "ended: the gate stopped")
		f.equal(f.Record().Uses[1].Result.Result, "done")
	})
}

func TestOneGrantCannotTakeAllConnections(t *testing.T) {
	run(t, func(f *fixture) {
		for range 1024 {
			f.connect(token)
		}
		f.equal(f.dial("192.0.2.1").send(token), "a gate allows 1024 connections for one grant, and 4096 in total; close some")
		f.equal(f.Record().Uses[1024].Outcome, "rate_limited")
		f.connect(otherToken)
	})
}

func TestAPermitIsWorthNothingAfterARevoke(t *testing.T) {
	run(t, func(f *fixture) {
		p := f.connect(token)
		time.AfterFunc(time.Second/2, func() { f.Revoke(token) })
		f.equal(p.send("dawdle"), "closed")
		time.Sleep(time.Second)
		f.wantForwarded()
		f.wantUses("CONNECT allowed cut ended: grant_revoked", "SQL dawdle allowed cut not sent: grant_revoked")
	})
}

func TestAUseThatIsLeftWithoutAResultIsUnknown(t *testing.T) {
	run(t, func(f *fixture) {
		p := f.connect(token)
		f.equal(p.send("never answered"), "ok")
		p.Close()
		f.wantUses("CONNECT allowed ok ended: the client left", "SQL never answered allowed unknown unknown: the client left")
		statement := f.Record().Uses[1]
		f.equal(strings.Contains(f.Record().Content[statement.RecordingID], `"result_status":"unknown"`), true)
	})
}

func TestResultsOfManyConnectionsShareWrites(t *testing.T) {
	run(t, func(f *fixture) {
		for range 1000 {
			f.connect(token)
		}
		f.Revoke(token)
		time.Sleep(time.Second)
		for _, u := range f.Record().Uses {
			f.equal(u.Result.Result, "ended: grant_revoked")
		}
		f.equal(f.Record().Writes, 1000+3)
	})
}

func TestWorkThatCannotBeStoppedIsReported(t *testing.T) {
	for want, stop := range map[string]func() error{
		"[]":                               func() error { return nil },
		"[it is still running]":            func() error { return errors.New("it is still running") },
		"[the gate had an internal error]": func() error { panic("while stopping") },
	} {
		run(t, func(f *fixture) {
			f.upstream.stop = stop
			f.connect(token)
			f.Revoke(token)
			f.wantUses("CONNECT allowed cut ended: grant_revoked")
			f.equal(f.Record().StopFailures, want)
		})
	}
}
