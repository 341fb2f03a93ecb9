/* Scripts for the Bazel servers in a container. Each has `$pid` and `$base`, its output base. */

const forEachServer = (body: string): string => `
for process in /proc/[0-9]*; do
  mapfile -d '' words <"$process/cmdline" 2>/dev/null || continue
  for word in "\${words[@]}"; do
    pid=\${process#/proc/} base=\${word#--output_base=}
    [[ $word = --output_base=* && -f $base/server/server.pid.txt && $(<"$base/server/server.pid.txt") = "$pid" ]] || continue
    ${body}
  done
done`;

/** Bazel's client knows its server by the time at which that began, which a restored process has anew. */
export const UPDATE_START_TIMES_SCRIPT = forEachServer(`
    read -r stat <"$process/stat"
    read -ra fields <<<"\${stat##*) }"
    printf %s "\${fields[19]}" >"$base/server/server.starttime"`);

/** Bazel's own JDK has no jcmd, so this speaks the JVM's attach protocol. */
const JCMD_IN_PERL = String.raw`use IO::Socket::UNIX;
  my $path = "/tmp/.java_pid" . shift;
  for (1 .. 250) { last if -S $path; select undef, undef, undef, 0.02 }
  for (@ARGV) { my $jvm = IO::Socket::UNIX->new($path) or exit 1; print $jvm "1\0jcmd\0$_\0\0\0"; 1 while <$jvm> }`;

/**
 * Half of a server's memory after a build is garbage, and new garbage each time. This has it collected and given back,
 * and then puts the JVM's own ratios back. With no Perl, the snapshot is only larger.
 */
export const SHRINK_HEAPS_SCRIPT = forEachServer(`
    command -v perl >/dev/null || continue
    # The JVM renamed its socket, and a restore brings that back under its first name.
    [ ! -S "/tmp/.java_pid$pid.tmp" ] || mv -f "/tmp/.java_pid$pid.tmp" "/tmp/.java_pid$pid"
    [ -S "/tmp/.java_pid$pid" ] || { : >"/tmp/.attach_pid$pid"; kill -QUIT "$pid"; }
    set='VM.set_flag'
    perl -e '${JCMD_IN_PERL}' "$pid" "$set MinHeapFreeRatio 0" "$set MaxHeapFreeRatio 5" GC.run \\
      "$set MaxHeapFreeRatio 70" "$set MinHeapFreeRatio 40" System.trim_native_heap || continue
    # The JVM gives pages back in the background.
    sleep 0.5`);
