package checkpoint

import (
	"errors"
	"fmt"
	"slices"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/breakglass/breakglass/events"
)

// ErrMismatch means that a checkpoint signs other messages than the log holds, and no lost message explains that.
var ErrMismatch = errors.New("it does not fit the messages before it")

// A Checker holds each checkpoint in a log against the messages before it, and goes on after one that is false.
//
// A lost message takes its hash with it, so the checkpoints that covered it can never be recomputed. But the first
// of them carries its frontier. The Checker compares the subtrees that have no gap, and borrows the others.
type Checker struct {
	// Tree is that of the log as it stands, placeholders and all.
	Tree Tree
	Gaps events.Spans

	// behind is Tree as of the last checkpoint, and pending holds the leaves since.
	behind  Tree
	pending []tlog.Hash
	// borrowed are the trees that went on from a frontier, newest first. heldOn says which one each head held on.
	borrowed []*borrowedTree
	heldOn   map[Head]*borrowedTree
	// held is the size of the last checkpoint that held, and heldUnproved what that one says nothing of.
	held         uint64
	heldUnproved events.Spans
}

type borrowedTree struct {
	*Tree
	// seq is that of the checkpoint that gave the frontier, and holes are the subtrees that were taken on trust.
	seq   uint64
	holes events.Spans
	// unproved is less than holes. A head that covers seq also vouches, by that event's link, for the checkpoint before it.
	unproved events.Spans
}

// Add takes the next message.
func (c *Checker) Add(m events.Message, leaf tlog.Hash) error {
	if err := c.Tree.Add(m.Seq, leaf); err != nil {
		return err
	}
	if m.IsPlaceholder() {
		c.Gaps = c.Gaps.With(events.Span{From: m.Seq, To: m.Seq})
	}
	c.pending = append(c.pending, leaf)
	return nil
}

// Unlink notes that an event on the checkpoints' own subject is lost, so that later ones do not vouch for earlier ones.
func (c *Checker) Unlink() { c.heldUnproved = events.Spans{{From: 1, To: c.held}} }

// Held returns the size of the last checkpoint that held.
func (c *Checker) Held() uint64 { return c.held }

// Check takes a checkpoint that counted, after its own message has been added, and says why if it is false.
func (c *Checker) Check(m events.Message, d events.CheckpointSigned, keys *events.Keyring) error {
	// Only on their one subject does each checkpoint's link vouch for those before it.
	if m.Subject != events.CheckpointSubject {
		return fmt.Errorf("it is on the wrong subject, %.60s", m.Subject)
	}
	head, err := Open(d.Note, keys)
	if err != nil {
		return err
	}
	if head.Size != d.Size || d.Size < c.behind.size || d.Size > c.Tree.size {
		return fmt.Errorf("it signs %d messages, and says %d", head.Size, d.Size)
	}
	c.advance(d.Size)
	claimed, badFrontier := claimedTree(d, head)
	if c.behind.Head() == head {
		c.held, c.heldUnproved = head.Size, c.Gaps
		return badFrontier
	}
	if i := slices.IndexFunc(c.borrowed, func(b *borrowedTree) bool { return b.Head() == head }); i >= 0 {
		c.holdOn(c.borrowed[i], head)
		return badFrontier
	}
	if badFrontier != nil {
		return ErrMismatch
	}
	holes := c.behind.differences(claimed)
	b := c.borrow(m.Seq, claimed, holes)
	unexplained := slices.ContainsFunc(holes, func(hole events.Span) bool { return !c.Gaps.Meets(hole.From, hole.To) })
	if unexplained || !c.Gaps.Meets(c.held+1, head.Size) {
		c.heldOn[head] = b
		return ErrMismatch
	}
	c.holdOn(b, head)
	return nil
}

func (c *Checker) advance(size uint64) {
	covered := c.pending[:size-c.behind.size]
	for _, leaf := range covered {
		c.behind.grow(leaf)
		for _, b := range c.borrowed {
			b.grow(leaf)
		}
	}
	c.pending = slices.Clone(c.pending[len(covered):])
}

func (c *Checker) borrow(seq uint64, claimed *Tree, holes []events.Span) *borrowedTree {
	const maxBorrowed = 4 // copies of the projector may each go on from another tree for a while
	b := &borrowedTree{Tree: claimed, seq: seq, holes: events.Spans{}.With(holes...)}
	b.unproved = b.holes.Without(events.Spans{{From: 1, To: c.held}}.Without(c.heldUnproved...)...)
	c.borrowed = append([]*borrowedTree{b}, c.borrowed[:min(len(c.borrowed), maxBorrowed-1)]...)
	if c.heldOn == nil {
		c.heldOn = map[Head]*borrowedTree{}
	}
	return b
}

func (c *Checker) holdOn(b *borrowedTree, head Head) {
	c.heldOn[head] = b
	c.held, c.heldUnproved = head.Size, b.unprovedBy(head)
}

func (b *borrowedTree) unprovedBy(head Head) events.Spans {
	if head.Size >= b.seq {
		return b.unproved
	}
	return b.holes
}

// Pins returns the messages that a head from before some damage still vouches for.
// It knows only of heads that the log's own checkpoints have too.
func (c *Checker) Pins(head Head) events.Spans {
	b := c.heldOn[head]
	if b == nil {
		return nil
	}
	return events.Spans{{From: 1, To: head.Size}}.Without(b.unprovedBy(head)...).Without(c.Gaps...)
}
