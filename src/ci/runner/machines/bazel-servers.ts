/*
 * Shell scripts that prepare a machine's Bazel servers to be saved in a snapshot, and fix those of a container after
 * they are restored from one.
 */

/**
 * Returns a script that runs `body` for each Bazel server, with `$pid` set and `$base` set to its output base. A server
 * is a process whose pid is in the pid file of the `--output_base` on its command line.
 */
const forEachServer = (body: string): string => `
for process in /proc/[0-9]*; do
  mapfile -d '' words <"$process/cmdline" 2>/dev/null || continue
  for word in "\${words[@]}"; do
    pid=\${process#/proc/} base=\${word#--output_base=}
    [[ $word = --output_base=* && -f $base/server/server.pid.txt && $(<"$base/server/server.pid.txt") = "$pid" ]] || continue
    ${body}
  done
done`;

/** Prints the pid of each server. */
export const LIST_SERVERS_SCRIPT = forEachServer('echo "$pid"');

/**
 * Rewrites each server's `server.starttime` file after a restore. Bazel's client identifies its server by the process's
 * start time, and a restored process has a new one. That time is field 22 of /proc/PID/stat, which is index 19 among
 * the fields after the command's name.
 */
export const UPDATE_START_TIMES_SCRIPT = forEachServer(`
    read -r stat <"$process/stat"
    read -ra fields <<<"\${stat##*) }"
    printf %s "\${fields[19]}" >"$base/server/server.starttime"`);

/**
 * Sends diagnostic commands to a JVM over its attach protocol, since Bazel's embedded JDK has no jcmd. The arguments
 * are the pid and then the commands. It waits up to five seconds for the JVM's socket. A request is the protocol's
 * version (1), the operation (`jcmd`) and three arguments, each ended by a NUL.
 */
const JCMD_IN_PERL = String.raw`use IO::Socket::UNIX;
  my $path = "/tmp/.java_pid" . shift;
  for (1 .. 250) { last if -S $path; select undef, undef, undef, 0.02 }
  for (@ARGV) { my $jvm = IO::Socket::UNIX->new($path) or exit 1; print $jvm "1\0jcmd\0$_\0\0\0"; 1 while <$jvm> }`;

/**
 * Makes each server collect its garbage and return the memory to the OS, and then restores the JVM's default heap
 * ratios. Much of the heap is garbage after a build, and it differs each time, so it would be uploaded with every
 * snapshot. It prints the pid of each such server. Without Perl it does nothing, and the snapshot is larger.
 *
 * SIGQUIT does not end a JVM. If the file `.attach_pidPID` exists, the signal makes the JVM open its attach socket.
 */
export const SHRINK_HEAPS_SCRIPT = forEachServer(`
    command -v perl >/dev/null || continue
    # The JVM binds its socket as .tmp and then renames it. A restore recreates it under the .tmp name.
    [ ! -S "/tmp/.java_pid$pid.tmp" ] || mv -f "/tmp/.java_pid$pid.tmp" "/tmp/.java_pid$pid"
    [ -S "/tmp/.java_pid$pid" ] || { : >"/tmp/.attach_pid$pid"; kill -QUIT "$pid"; }
    set='VM.set_flag'
    perl -e '${JCMD_IN_PERL}' "$pid" "$set MinHeapFreeRatio 0" "$set MaxHeapFreeRatio 5" GC.run \\
      "$set MaxHeapFreeRatio 70" "$set MinHeapFreeRatio 40" System.trim_native_heap || continue
    echo "$pid"`);
