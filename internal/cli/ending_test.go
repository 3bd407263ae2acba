package cli

import (
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/breakglass/breakglass/client"
)

type inProcess http.HandlerFunc

func (h inProcess) RoundTrip(r *http.Request) (*http.Response, error) {
	answer := httptest.NewRecorder()
	h(answer, r)
	return answer.Result(), nil
}

func TestWarningComesAfterTheSignInHasExpired(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var said strings.Builder
		expiresAt := time.Now().Add(7 * time.Minute)
		api := inProcess(func(w http.ResponseWriter, _ *http.Request) {
			if time.Until(expiresAt) > 6*time.Minute {
				_ = json.NewEncoder(w).Encode(client.Session{Status: "active", ExpiresAt: &expiresAt})
				return
			}
			w.Header().Set("Content-Type", "application/problem+json")
			w.WriteHeader(http.StatusUnauthorized)
			_, _ = io.WriteString(w, `{"code":"unauthenticated"}`)
		})
		r := &Remote{Client: &client.Client{Server: "https://glass.example.com", HTTP: &http.Client{Transport: api}}, Err: &said}
		_, stop := r.watchForEnd(t.Context(), "ID", true)
		time.Sleep(3 * time.Minute)
		stop()
		if strings.Count(said.String(), "breakglass extend ID") != 1 {
			t.Errorf("got %q", said.String())
		}
	})
}
