package budget

import (
	"container/list"
	"context"
	"net/netip"
	"sync"
)

// A Crowd is the unauthenticated clients of one kind. When it is over its limit, the network that takes the most of it
// loses its oldest seat. So a flood from one network keeps nobody else out, and a client that is quick is never evicted.
type Crowd struct {
	limit int
	// exempt counts the clients that have left the crowd by authenticating, by who they are.
	exempt *pool

	mu       sync.Mutex
	weight   int
	networks map[netip.Prefix]*network
	// arrivals numbers the seats in the order in which they were taken.
	arrivals uint64
}

type network struct {
	weight int
	// seats are oldest first.
	seats list.List
}

func (n *network) oldest() *Seat { return n.seats.Front().Value.(*Seat) }

func newCrowd(limit, exempt int) *Crowd {
	return &Crowd{limit: limit, exempt: newPool(exempt, exempt/4, nil), networks: map[netip.Prefix]*network{}}
}

// A Seat is one client's place in a crowd. It can be taken and left any number of times.
type Seat struct {
	crowd   *Crowd
	network netip.Prefix
	weight  int
	evict   func()

	// These are guarded by the crowd's lock. place is nil while the seat is not taken.
	place   *list.Element
	arrival uint64
	// exemption is set while the client has left the crowd by authenticating.
	exemption *Holding
}

// NewSeat returns a seat that is not taken yet. evict must free what the client holds, and must not block.
func (c *Crowd) NewSeat(from netip.Addr, weight int, evict func()) *Seat {
	// One party can be assumed to hold an address, or in IPv6 a /64.
	from = from.Unmap()
	network, _ := from.Prefix(min(from.BitLen(), 64)) // the length is within the address's
	return &Seat{crowd: c, network: network, weight: weight, evict: evict}
}

// Take makes s the newest in its crowd, and evicts others if that needs room.
func (s *Seat) Take() {
	for _, evicted := range s.take() {
		evicted.evict()
	}
}

func (s *Seat) take() (evicted []*Seat) {
	c := s.crowd
	c.mu.Lock()
	defer c.mu.Unlock()
	s.leave()
	for c.weight > 0 && c.weight+s.weight > c.limit {
		oldest := c.busiest().oldest()
		oldest.leave()
		evicted = append(evicted, oldest)
	}
	if c.networks[s.network] == nil {
		c.networks[s.network] = new(network)
	}
	n := c.networks[s.network]
	c.arrivals++
	s.place, s.arrival = n.seats.PushBack(s), c.arrivals
	n.weight += s.weight
	c.weight += s.weight
	return evicted
}

func (c *Crowd) busiest() (busiest *network) {
	for _, n := range c.networks {
		if busiest == nil || n.weight > busiest.weight || (n.weight == busiest.weight && n.oldest().arrival < busiest.oldest().arrival) {
			busiest = n
		}
	}
	return busiest
}

// Leave gives the seat up, if it is taken.
func (s *Seat) Leave() {
	s.crowd.mu.Lock()
	defer s.crowd.mu.Unlock()
	s.leave()
}

func (s *Seat) leave() {
	if s.exemption != nil {
		s.exemption.Set(0)
		s.exemption = nil
	}
	if s.place == nil {
		return
	}
	c, n := s.crowd, s.crowd.networks[s.network]
	n.seats.Remove(s.place)
	s.place = nil
	n.weight -= s.weight
	c.weight -= s.weight
	if n.seats.Len() == 0 {
		delete(c.networks, s.network)
	}
}

// IsTaken reports whether the client is in the crowd.
func (s *Seat) IsTaken() bool {
	s.crowd.mu.Lock()
	defer s.crowd.mu.Unlock()
	return s.place != nil
}

type seatKey struct{}

// WithSeat returns a context for the requests on the seat's connection.
func WithSeat(ctx context.Context, s *Seat) context.Context {
	return context.WithValue(ctx, seatKey{}, s)
}

// Authenticated takes a request's connection out of the crowd, so that no flood can cut the request short.
// If its owner, or all owners together, have too many such requests, it stays in the crowd.
func Authenticated(ctx context.Context, owner string) {
	s, ok := ctx.Value(seatKey{}).(*Seat)
	if !ok {
		return
	}
	s.crowd.mu.Lock()
	defer s.crowd.mu.Unlock()
	exemption := &Holding{pool: s.crowd.exempt, owner: owner}
	if s.place != nil && exemption.resizeIfRoom(1) == nil {
		s.leave()
		s.exemption = exemption
	}
}
