package grant

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/breakglass/breakglass/events"
)

// Repeats of a sign-in or a lockout within repeatWindow make one alert.
const repeatWindow = time.Hour

// A Password is what the log knows of a break-glass password. It is zero if there is none.
type Password struct {
	Fingerprint string
	Groups      []string
	Set         Moment
	SetBy       string
	LockedUntil time.Time
}

func (p *Person) applySignIn(e events.Event) error {
	switch d := e.Data.(type) {
	case events.PasswordSet:
		if p.Password.Set.Happened() {
			p.signInsEndedSeq = e.Seq
		}
		p.Password = Password{Fingerprint: d.Fingerprint, Groups: d.Groups, Set: moment(e), SetBy: e.Actor}
	case events.PasswordRemoved:
		if !p.Password.Set.Happened() {
			return errors.New("no password is set")
		}
		p.Password, p.signInsEndedSeq = Password{}, e.Seq
	case events.PasswordLocked:
		p.Password.LockedUntil = d.Until
	case events.PasswordUnlocked:
		p.Password.LockedUntil = time.Time{}
	case events.PersonRemoved:
		p.Password, p.Groups, p.signInsEndedSeq, p.Removed = Password{}, nil, e.Seq, moment(e)
		for i, key := range p.passkeys {
			if !key.Removed.Happened() {
				p.passkeys[i].Removed = moment(e)
			}
		}
	}
	return nil
}

// A Position is where the log stood at some moment. A log that has lost its end uses those sequences again, so Seq is not enough.
type Position struct {
	Seq uint64
	// Era names the last acknowledgement that ended access, if there was one.
	Era string
}

// SignInValid reports whether a sign-in that began at that place has not been ended since.
func (p Person) SignInValid(began Position) bool {
	return began.Era == p.era && began.Seq >= max(p.signInsEndedSeq, p.restored.Seq)
}

// A repeat counts one thing since ops was last alerted to it.
type repeat struct {
	alertedAt, lastAt time.Time
	count             int
}

func signInKey(d events.FallbackSignedIn) string {
	return fmt.Sprintf("sign-in %q %q %q", d.User, d.Caller.Method, d.Caller.ClientIP)
}

// signInRun counts the addresses that one account has signed in from within a repeatWindow.
type signInRun struct {
	beganAt, lastAt time.Time
	addresses       int
}

func (st *State) noteSignIn(user string, at time.Time, newAddress bool) {
	run := st.signIns[user]
	if at.Sub(run.beganAt).Abs() >= repeatWindow {
		run = signInRun{beganAt: at}
	}
	run.lastAt = at
	if newAddress {
		run.addresses++
	}
	st.signIns[user] = run
}

// SignIn returns the event for a fallback sign-in, or nil if it gets none. An emergency key signs in with each call,
// and must not be able to fill the log or wake ops all night. So past a hundred repeats from an address within
// the hour, or past ten addresses, an account gets one event a minute.
func (st *State) SignIn(d events.FallbackSignedIn, now time.Time) events.Data {
	const maxRepeats, maxAddresses = 100, 10
	lately := func(t time.Time) bool { return now.Sub(t).Abs() < time.Minute }
	if r := st.repeats[signInKey(d)]; r.count >= maxRepeats && lately(r.lastAt) {
		return nil
	}
	if run := st.signIns[d.User]; run.addresses >= maxAddresses && lately(run.lastAt) {
		return nil
	}
	return d
}

// LockAddress returns the event for a lockout, or nil once ten are on record within the hour:
// whoever has many addresses must not be able to fill the log, or wake ops all night.
func (st *State) LockAddress(d events.AddressLocked, now time.Time) events.Data {
	const perWindow = 10
	if len(st.lockouts) >= perWindow && now.Sub(st.lockouts[len(st.lockouts)-perWindow]) < repeatWindow {
		return nil
	}
	return d
}

func (st *State) noteLockout(at time.Time) {
	st.lockouts = append(slices.DeleteFunc(st.lockouts, func(t time.Time) bool { return at.Sub(t) >= repeatWindow }), at)
}
