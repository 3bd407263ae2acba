package test

import (
	"crypto/rand"
	"errors"
	"flag"
	"maps"
	random "math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/config"
	"github.com/breakglass/breakglass/internal/dev/softkey"
	"github.com/breakglass/breakglass/internal/host"
	"github.com/breakglass/breakglass/internal/store/checkpoint"
	"github.com/breakglass/breakglass/test/harness"
)

var damageSeed = flag.Uint64("damage-seed", 1, "picks the records and the bits that TestNoDamageGivesAccess damages")

// withdrawn is access that someone had, and has no more.
type withdrawn struct {
	w        *harness.World
	tokens   []string
	passkeys []*harness.Person
	// whole is the head of the log before any damage.
	whole   checkpoint.Head
	cookies []*harness.Person
}

// giveAndTakeAway returns too the sequences of the events that took access away.
func giveAndTakeAway(t *testing.T, w *harness.World) (x withdrawn, critical []uint64) {
	ctx := t.Context()
	admin, leaver, loser := w.User(alice, "platform-admins", "key-admins").Enrolled(), w.Admin(bob), w.Admin("loser@example.com")
	revoked, replaced, leavers := admin.Granted(), admin.Granted(), leaver.Granted()
	check(t, w.Use(revoked.Token).Err())
	must(admin.Revoke(ctx, revoked.SessionID, "done"))(t)
	must(w.User("reviewer", "security").Review(ctx, revoked.SessionID, "fine"))(t)
	must(admin.Claim(ctx, replaced.SessionID))(t)
	check(t, admin.RemovePasskey(ctx, must(admin.Passkeys(ctx, loser.Name))(t)[0].ID))
	x = withdrawn{w: w, tokens: []string{revoked.Token, replaced.Token, leavers.Token}, passkeys: []*harness.Person{leaver, loser}}
	for _, name := range []string{bob, "account"} {
		must(admin.SetCredential(ctx, client.NewCredential{ActorID: name, Password: password, Groups: []string{"platform-admins"}}))(t)
		account := w.With(name)
		check(t, account.Login(login, password).Err())
		x.cookies = append(x.cookies, account)
	}
	check(t, admin.RemoveCredential(ctx, "account"))
	check(t, admin.RemovePerson(ctx, bob))
	w.Await(w.Postmark, leavers.SessionID, "closing summary")
	w.AwaitMetrics(w.URL, "notices_owed 0")
	return x, []uint64{w.SeqOf("GrantRevoked", revoked.SessionID)}
}

func (x withdrawn) wantNone(t *testing.T) {
	t.Helper()
	for i, token := range x.tokens {
		if x.w.Use(token).Err() == nil {
			t.Errorf("token %d works again", i)
		}
	}
	for _, p := range x.passkeys {
		if errOf(p.Start(t.Context(), ask)) == nil {
			t.Errorf("the passkey of %s works again", p.Name)
		}
	}
	for _, p := range x.cookies {
		if p.Send("GET", sessions+"/active", "").Err() == nil {
			t.Errorf("the cookie of %s works again", p.Name)
		}
	}
}

func TestNoDamageGivesAccess(t *testing.T) {
	w := start(t, options{OwnNATS: true, Unchecked: true, Sections: passwordsOn})
	w.Slack.LiftRateLimit()
	x, victims := giveAndTakeAway(t, w)
	dice, byType := random.New(random.NewPCG(*damageSeed, 0)), map[string][]uint64{}
	typeOf := map[uint64]string{}
	for _, e := range w.Events(events.Everything) {
		typeOf[e.Seq] = events.TypeOf(e.Data)
		byType[typeOf[e.Seq]] = append(byType[typeOf[e.Seq]], e.Seq)
	}
	for _, name := range slices.Sorted(maps.Keys(byType)) {
		victims = append(victims, byType[name][dice.IntN(len(byType[name]))])
	}
	x.whole = w.Audit().Tree.Head()
	x.wantNone(t)
	stop(w)
	sound := filepath.Join(t.TempDir(), "sound")
	check(t, os.Rename(w.DataDir(), sound))

	for _, seq := range victims {
		for _, how := range []string{"flipped", "removed"} {
			check(t, errors.Join(os.RemoveAll(w.DataDir()), os.CopyFS(w.DataDir(), os.DirFS(sound))))
			record := w.Record(seq)
			// The framing is short, and would seldom be hit.
			bit, crashed := dice.IntN([]int{record.Bits(), 8 * 26}[dice.IntN(2)]), dice.IntN(3) == 0
			if how == "flipped" {
				record.Flip(bit)
			} else {
				record.Remove()
			}
			if crashed {
				record.LoseIndex()
			}
			t.Logf("%s at %d %s (bit %d), after a crash: %v", typeOf[seq], seq, how, bit, crashed)
			x.wantRecovery(t)
			if t.Failed() {
				return
			}
		}
	}
}

// wantRecovery holds that the damage is found or mended, and that nothing comes back before or after it is acknowledged.
func (x withdrawn) wantRecovery(t *testing.T) {
	w := x.w
	restart(w)
	defer w.Main.Kill()
	x.wantNone(t)
	h := must(host.Open(t.Context(), must(config.Load(w.ConfigFile(), host.Needs...))(t)))(t)
	defer h.Close()
	var said strings.Builder
	if err := h.Acknowledge(t.Context(), host.Acknowledgement{Reason: "a bad sector"}, &said); err != nil && !w.Audit().Tree.Extends(x.whole) {
		t.Fatal(err, "\n", &said)
	}
	eventually(t, w.Main.Ready)
	x.wantNone(t)
	newcomer := w.User(rand.Text(), "platform-admins")
	newcomer.Key = softkey.New(w.Origin)
	newcomer.Passkey = newcomer.Key
	must(newcomer.Enrol(t.Context(), newcomer.Key, "", w.Invite(strings.ToLower(newcomer.Name))))(t)
	check(t, w.Use(newcomer.Granted().Token).Err())
	check(t, w.Audit().Err())
	w.Leave()
}
