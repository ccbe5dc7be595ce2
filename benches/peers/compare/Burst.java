import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;

/** The burst row on a ThreadPoolExecutor, with a blocking get. Prints wall and CPU ns a task. */
public class Burst {
    static final int TASKS = 10_000;

    public static void main(String[] args) throws Exception {
        ExecutorService pool = Executors.newFixedThreadPool(Integer.parseInt(args[0]));
        bursts(pool, 150); // long enough for the JIT to finish
        long cpu = cpuNanos(), start = System.nanoTime();
        long done = bursts(pool, 100);
        long wall = System.nanoTime() - start;
        System.out.println(wall / done + " " + (cpuNanos() - cpu) / done);
        pool.shutdown();
    }

    static long bursts(ExecutorService pool, int count) throws Exception {
        long done = 0;
        for (int burst = 0; burst < count; burst++) {
            List<Future<Integer>> results = new ArrayList<>(TASKS);
            for (int task = 0; task < TASKS; task++) results.add(pool.submit(() -> 1));
            for (Future<Integer> result : results) done += result.get();
        }
        return done;
    }

    static long cpuNanos() {
        return ProcessHandle.current().info().totalCpuDuration().orElseThrow().toNanos();
    }
}
