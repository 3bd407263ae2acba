package server

import (
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"
)

// PrepareProcess sets up a process that is to do nothing but serve. It returns the signals that ask for a reload.
func PrepareProcess() (reloads <-chan os.Signal) {
	hangUps := make(chan os.Signal, 1)
	signal.Notify(hangUps, syscall.SIGHUP)
	// A panic would exit with 2, which means a fault in the config, and which a supervisor may have been told not to restart.
	// So it aborts instead, and leaves no core, which would hold the keys.
	debug.SetTraceback("crash")
	_ = syscall.Setrlimit(syscall.RLIMIT_CORE, &syscall.Rlimit{}) // lowering a limit cannot fail
	return hangUps
}
