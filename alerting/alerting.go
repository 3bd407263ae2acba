// Package alerting is what an alert holds, and what a channel promises about delivering it.
// Each channel is a sub-package.
package alerting

import (
	"context"
	"time"

	"github.com/breakglass/breakglass/client"
)

// A Message is one alert or follow-up. All but Link may hold users' text, which a channel
// must show as plain text. Only Quote and Checkpoint have line breaks, and nothing has control characters.
type Message struct {
	// Headline says what happened in one line of at most 150 characters.
	Headline string
	Facts    []Fact
	// Quote is a person's own words, such as the reason, which must arrive whole.
	QuoteLabel, Quote string
	LinkLabel, Link   string
	// Reference names the session or event, so that a duplicate can be told from a second request.
	Reference string
	// Checkpoint, if set, is a signed note of several lines, which makes the channel a witness of the log.
	Checkpoint string
	// Thread is the id that this channel gave to the alert that the message follows, if any.
	Thread string
	// Resurface means that the thread is old, and the message should be seen outside it too.
	Resurface bool
	// Standalone, if set, is what to send in its place if the thread takes no replies.
	Standalone *Message

	// Revokes names the session that an alert may offer to revoke.
	Revokes string
	// RevokesAll names a session whose grantee holds others, which the message may offer to revoke together.
	RevokesAll string
	// Standing says, in an alert that is amended, how its session has ended.
	Standing string
	// Amends, if set, is what the alert in Thread should show from now on.
	Amends *Message
	// AlsoEnds holds the further alerts that end with this message: those of the session's extensions. Each has its own
	// About, is what it should show from now on, and has in Thread the id that this channel gave it, if any.
	AlsoEnds []Message

	// The rest is for programs. ID is the same for each try of one message, and Type is its event's, such as GrantRequested.
	ID, Type, Actor string
	At              time.Time
	// About is shared by the messages of one matter, such as a session. Ends means that this is over.
	About string
	Ends  bool
	// Session and Ask are what it is about, as they stand. Their text is as it was typed.
	Session *client.Session
	Ask     *client.Ask
}

// A Fact is one labelled line.
type Fact struct{ Label, Value string }

// A Receipt means that the provider accepted a message, not that a person read it.
type Receipt struct {
	MessageID string
	// OwnID means that the provider gives no ids, and MessageID is the one of ours that it accepted.
	OwnID bool
	// Detail is anything else that the provider said.
	Detail string
	// Caveat is set if the provider said that some of those whom the message is for will not get it.
	Caveat string
}

// A Channel is a way to reach ops. It is safe for concurrent use.
type Channel interface {
	// Send tries once. It returns a receipt only with the provider's id for the message, or its acceptance of ours.
	// After an error the message may have been sent all the same; sending it again is safe,
	// though it may show twice. An error is worth a retry unless a [Failure] says otherwise.
	Send(ctx context.Context, m Message) (Receipt, error)

	// Check finds out whether Send would work, without sending anything.
	Check(ctx context.Context) error

	// Threads reports whether follow-ups can stand under their alert.
	// A channel that cannot thread is spared the routine ones.
	Threads() bool
}

// An Advisor is a [Channel] whose checks can find what is amiss and stops no alert, or what they could not find out.
type Advisor interface {
	// Advice is that of the last check, or "".
	Advice() string
}

// A LiveChecker is a [Channel] whose provider also has test accounts, which accept messages and deliver none.
// Its receipts count only once its account has been seen to be live.
type LiveChecker interface {
	// Account tells this account from any other. It holds a secret.
	Account() string
	// CheckLive returns nil only if the account delivers. It asks the provider, unless a check has already found that.
	CheckLive(ctx context.Context) error
}

// A Provider is a channel's section of the config.
type Provider interface {
	// Name is the channel's name in events and answers. It must work on zero settings.
	Name() string
	Open() Channel
}

// A Profile says what a channel is for. One with the zero Profile counts, and is told what mail is, or if it threads everything.
type Profile struct {
	// Copy means that its acceptance is no receipt, and that nothing waits for it.
	Copy bool
	// Everything has it told of routine follow-ups too. Pages has it told only of what should wake someone, and when that is over.
	Everything, Pages bool
	// Scopes, if set, has it told only of the requests and asks for those, and their ends.
	Scopes []string
	// MinOpen is the least time for which a grant's page stays open, however soon the grant ends.
	MinOpen time.Duration
	// Metered means that the provider may charge for each check, so that it is checked only once a day.
	Metered bool
}

// Profiled is a [Provider] with a Profile. It must read no secret.
type Profiled interface {
	Profile() Profile
}

// ProfileOf returns p's, or the zero one.
func ProfileOf(p Provider) Profile {
	if profiled, ok := p.(Profiled); ok {
		return profiled.Profile()
	}
	return Profile{}
}

// A Failure is an error that says when to try again.
type Failure struct {
	Reason string
	// Permanent means that nothing will change until a person acts.
	Permanent  bool
	RetryAfter time.Duration
	// Gone means that the receiver has asked to be sent nothing more.
	Gone bool
}

func (f *Failure) Error() string { return f.Reason }
