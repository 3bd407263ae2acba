package proxy

import (
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/breakglass/breakglass/internal/relay"
	"github.com/breakglass/breakglass/test/relaytest"
)

func TestAClientCutOffInItsBodyIsToldWhyHoweverSlowTheLogIs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		listener := relaytest.NewListener()
		gate := relaytest.Start(t, listener, New(relay.Env{}, func(x *Exchange) {
			err := x.Open(relaytest.Token, nil)
			if err == nil {
				_, err = x.ReadBody(smallBody)
			}
			time.Sleep(2 * gracePeriod) // as if recording the refusal had taken this long
			http.Error(x.W, err.Error(), http.StatusForbidden)
		}))
		client := listener.Dial("192.0.2.1")
		defer client.Close()
		_, _ = io.WriteString(client, "POST / HTTP/1.1\r\nHost: target\r\nContent-Length: 10\r\n\r\nhalf")
		synctest.Wait()
		gate.Revoke(relaytest.Token)
		if got, _ := io.ReadAll(client); !strings.Contains(string(got), "the grant was revoked") {
			t.Errorf("the client got %q", got)
		}
		gate.Stop()
		time.Sleep(gracePeriod) // a stop may start one, which must not outlast the test
	})
}
