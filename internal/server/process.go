package server

import (
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"syscall"
	"time"
)

// PrepareProcess sets up a process that is to do nothing but serve. It returns the signals that ask for a reload.
func PrepareProcess() (reloads <-chan os.Signal) {
	hangUps := make(chan os.Signal, 1)
	signal.Notify(hangUps, syscall.SIGHUP)
	// A panic would exit with 2, which means a fault in the config, and which a supervisor may have been told not to restart.
	// So it aborts instead, and leaves no core, which would hold the keys.
	debug.SetTraceback("crash")
	_ = syscall.Setrlimit(syscall.RLIMIT_CORE, &syscall.Rlimit{}) // lowering a limit cannot fail
	go releaseMemoryWhenIdle()
	return hangUps
}

// releaseMemoryWhenIdle gives back what a burst of work has left behind, such as reading the log at the start.
// By itself, Go's runtime takes minutes to do so, and keeps as much again as is in use.
func releaseMemoryWhenIdle() {
	const interval, idleBelow, worthReleasing = 5 * time.Second, 8 << 20, 64 << 20
	allocated := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}}
	var atLastLook, atLastRelease uint64
	for range time.Tick(interval) {
		metrics.Read(allocated)
		total := allocated[0].Value.Uint64()
		if total-atLastLook < idleBelow && total-atLastRelease > worthReleasing {
			runtime.GC() // it takes two collections to empty a sync.Pool
			debug.FreeOSMemory()
			atLastRelease = total
		}
		atLastLook = total
	}
}
