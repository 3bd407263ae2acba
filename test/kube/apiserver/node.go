package main

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/url"
	"os/exec"
	"time"

	"github.com/creack/pty"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/util/proxy"
	translator "k8s.io/apiserver/pkg/util/proxy"
	"k8s.io/cri-streaming/pkg/streaming/portforward"
	"k8s.io/cri-streaming/pkg/streaming/remotecommand"
	"k8s.io/streaming/pkg/httpstream/wsstream"
	utilexec "k8s.io/utils/exec"
)

// A node is a container runtime's streaming server, which the API server reaches by SPDY.
type node struct{ address string }

func startNode() (*node, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	n, mux := &node{listener.Addr().String()}, http.NewServeMux()
	mux.HandleFunc("/run", func(w http.ResponseWriter, r *http.Request) {
		if options, err := remotecommand.NewOptions(r); err == nil {
			remotecommand.ServeExec(w, r, n, "", "", "", r.URL.Query()["command"], options, time.Hour, time.Minute, remotecommand.SupportedStreamingProtocols)
		}
	})
	mux.HandleFunc("/forward", func(w http.ResponseWriter, r *http.Request) {
		portforward.ServePortForward(w, r, n, "", "", &portforward.V4Options{}, time.Hour, time.Minute, portforward.SupportedProtocols)
	})
	go http.Serve(lingering{listener}, mux) //nolint:errcheck // it lasts as long as the process
	return n, nil
}

// A lingering listener's connections read on after they are closed. Otherwise the API server's own ping, every 5 s, resets one
// whose output it is still reading, and it reports success for a part. Real clusters do that, but no gate can see it or mend it.
type lingering struct{ net.Listener }

func (l lingering) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return lingeringConn{conn.(*net.TCPConn)}, nil
}

type lingeringConn struct{ *net.TCPConn }

func (c lingeringConn) Close() error {
	err := c.CloseWrite()
	go func() {
		defer c.TCPConn.Close()
		_, _ = io.Copy(io.Discard, c.TCPConn) // until the API server closes
	}()
	return err
}

type responder struct{}

func (responder) Error(w http.ResponseWriter, r *http.Request, err error) { fail(w, r, err) }

func upgrader(to *url.URL) http.Handler {
	return proxy.NewUpgradeAwareHandler(to, nil, false, true, responder{})
}

// stream is put together as kube-apiserver's exec is. To attach is to start a shell.
func (n *node) stream(w http.ResponseWriter, r *http.Request) {
	asked := r.URL.Query()
	if name := asked.Get("container"); name != "" && name != "app" {
		fail(w, r, apierrors.NewBadRequest("container "+name+" is not valid for pod "+r.PathValue("name")))
		return
	}
	options := translator.Options{Stdin: asked.Has("stdin"), Stdout: asked.Has("stdout"), Stderr: asked.Has("stderr"), Tty: asked.Has("tty")}
	query := url.Values{"command": asked["command"]}
	if !asked.Has("command") {
		query.Set("command", "sh")
	}
	for name, on := range map[string]bool{"input": options.Stdin, "output": options.Stdout, "error": options.Stderr, "tty": options.Tty} {
		if on {
			query.Set(name, "1")
		}
	}
	to := &url.URL{Scheme: "http", Host: n.address, Path: "/run", RawQuery: query.Encode()}
	r.URL.RawQuery = to.RawQuery
	translator.NewTranslatingHandler(upgrader(to), translator.NewStreamTranslatorHandler(to, &http.Transport{}, 0, options), wsstream.IsWebSocketRequestWithStreamCloseProtocol).ServeHTTP(w, r)
}

func (n *node) portForward(w http.ResponseWriter, r *http.Request) {
	direct := upgrader(&url.URL{Scheme: "http", Host: n.address, Path: "/forward"})
	translator.NewTranslatingHandler(direct, translator.NewTunnelingHandler(direct), wsstream.IsWebSocketRequestWithTunnelingProtocol).ServeHTTP(w, r)
}

// PortForward echoes, whatever the port.
func (*node) PortForward(_ context.Context, _, _ string, _ int32, stream io.ReadWriteCloser) error {
	defer stream.Close()
	_, err := io.Copy(stream, stream)
	return err
}

// ExecInContainer lets a command outlive its connection, as the runtimes do.
func (*node) ExecInContainer(_ context.Context, _, _, _ string, command []string, in io.Reader, out, errs io.WriteCloser, tty bool, sizes <-chan remotecommand.TerminalSize, _ time.Duration) (err error) {
	cmd := exec.Command(command[0], command[1:]...)
	if tty {
		err = runInTerminal(cmd, in, out, sizes)
	} else {
		err = runPiped(cmd, in, out, errs)
	}
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		return utilexec.CodeExitError{Err: err, Code: exit.ExitCode()}
	}
	return err
}

func runPiped(cmd *exec.Cmd, in io.Reader, out, errs io.Writer) error {
	cmd.Stdout, cmd.Stderr = out, errs
	if in != nil {
		input, err := cmd.StdinPipe()
		if err != nil {
			return err
		}
		go func() {
			defer input.Close()
			_, _ = io.Copy(input, in)
		}()
	}
	return cmd.Run()
}

func runInTerminal(cmd *exec.Cmd, in io.Reader, out io.Writer, sizes <-chan remotecommand.TerminalSize) error {
	terminal, err := pty.Start(cmd)
	if err != nil {
		return err
	}
	defer terminal.Close()
	go func() {
		for size := range sizes {
			_ = pty.Setsize(terminal, &pty.Winsize{Cols: size.Width, Rows: size.Height})
		}
	}()
	go io.Copy(terminal, in) //nolint:errcheck // it ends with either side
	_, _ = io.Copy(out, terminal)
	return cmd.Wait()
}
