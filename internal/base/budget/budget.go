// Package budget bounds the memory and the file descriptors that clients can make one process hold.
// Each kind of client has a share of its own, and the shares leave room over, so that ops can always revoke.
//
// A client that has not authenticated takes a seat in a [Crowd], from which newcomers push it out.
// One that has takes a [Holding], for which it may have to wait.
package budget

import "syscall"

// The shares.
const (
	// MaxUnauthenticated is how many connections may be open with nobody signed in on them.
	MaxUnauthenticated = 1024
	// MaxSignedIn is how many more may be in a request by someone who is signed in. One person or grant may have a quarter.
	MaxSignedIn = 1024
	// UnauthenticatedRequestBytes is what HTTP/2 requests with no token may hold, since a connection can have many.
	UnauthenticatedRequestBytes = 16 << 20
	// MaxRelayed is how many connections of grants a gate takes.
	MaxRelayed = 4096
	// GrantBytes is what one grant's statements and requests may hold.
	GrantBytes = 48 << 20
	// AllGrantsBytes is what those of all grants may hold together.
	AllGrantsBytes = 96 << 20
	// MaxReaders is how many recordings may be read at once, and one person may read half as many.
	// Only one reader at a time may be in a very long line.
	MaxReaders = 6
	// MaxWatchers is how many live views and recordings may be followed at once, and one person may follow a quarter as many.
	MaxWatchers = 64
	// LongLine is the size from which a line of a recording is very long.
	LongLine = 1 << 20
)

// A Budget is one process's. It is safe for concurrent use.
type Budget struct {
	// Connections has a seat for each unauthenticated connection, and Requests one for each unauthenticated HTTP/2 request.
	Connections, Requests *Crowd
	// Relayed is [MaxRelayed], or fewer if the process has too few file descriptors.
	Relayed int

	grants, readers, watchers, longLines *pool
}

// New returns the budget for this process.
func New() *Budget {
	var limit syscall.Rlimit
	_ = syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) // it fails only for an unknown resource
	return withDescriptors(int(min(limit.Cur, 1<<20)))
}

// withDescriptors gives two fifths to the unauthenticated, a tenth to those who are signed in,
// and two fifths to relayed connections, which take two each.
func withDescriptors(n int) *Budget {
	return &Budget{
		Connections: newCrowd(min(MaxUnauthenticated, n*2/5), min(MaxSignedIn, n/10)),
		Requests:    newCrowd(UnauthenticatedRequestBytes, 0),
		Relayed:     min(MaxRelayed, n/5),
		grants:      newPool(AllGrantsBytes, GrantBytes, errGrantShare),
		watchers:    newPool(MaxWatchers, MaxWatchers/4, errWatchers),
		readers:     newPool(MaxReaders, MaxReaders/2, errReaders), longLines: newPool(1, 1, errReaders),
	}
}

// ForGrant returns an empty holding in the share of one session's grant. It counts bytes.
func (b *Budget) ForGrant(session string) *Holding { return &Holding{pool: b.grants, owner: session} }

// ForReader returns two empty holdings, each of which counts to one: the reader's place, and its turn for a very long line.
func (b *Budget) ForReader(person string) (place, longLine *Holding) {
	return &Holding{pool: b.readers, owner: person}, &Holding{pool: b.longLines}
}

// ForWatcher is [Budget.ForReader] for someone who follows a live session, and so is idle most of the time.
func (b *Budget) ForWatcher(person string) (place, longLine *Holding) {
	return &Holding{pool: b.watchers, owner: person}, &Holding{pool: b.longLines}
}
