import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';

const MAIN = fileURLToPath(new URL('../dist/cli/main.js', import.meta.url));
const CLOCK_TICK_MICROS = 10_000;
export const SERVER_CORE = '0';
export const LOAD_CORE = '1';
export const BOTH_CORES = '0,1';

export interface Running {
  readonly port: number;
  readonly tlsPort?: number;
  readonly pid: number;
  stop(): Promise<void>;
}

export function median(values: readonly number[]): number {
  return percentile(values, 0.5);
}

export function percentile(values: readonly number[], share: number): number {
  return values.toSorted((a, b) => a - b)[Math.min(values.length - 1, Math.floor(values.length * share))] ?? Number.NaN;
}

export async function freePort(): Promise<number> {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const address = server.address();
  await once(server.close(), 'close');
  return typeof address === 'object' && address ? address.port : 0;
}

/** A process and all its descendants. */
export function family(pid: number): number[] {
  const children = readdirSync(`/proc/${pid}/task`).flatMap((task) =>
    readFileSync(`/proc/${pid}/task/${task}/children`, 'utf8').split(' '),
  );
  return [pid, ...children.filter(Boolean).flatMap((child) => family(Number(child)))];
}

export function cpuMicros(pid: number): number {
  return family(pid).reduce((sum, each) => {
    const fields = readFileSync(`/proc/${each}/stat`, 'utf8').replace(/.*\) /, '').split(' ');
    return sum + (Number(fields[11]) + Number(fields[12])) * CLOCK_TICK_MICROS;
  }, 0);
}

/** `Pss` counts a shared page once among those who share it; `VmHWM` is the most that one process ever had resident. */
export function megabytes(pid: number, field: 'Pss' | 'VmRSS' | 'VmHWM'): number {
  const text = readFileSync(`/proc/${pid}/${field === 'Pss' ? 'smaps_rollup' : 'status'}`, 'utf8');
  return Number(new RegExp(`^${field}:\\s+(\\d+)`, 'm').exec(text)?.[1]) / 1024;
}

/** A scratch folder and the processes started for it, all on loopback. */
export class Testbed {
  readonly folder = mkdtempSync(join(tmpdir(), 'dispatchd-bench-'));
  private readonly running = new Set<Running>();

  constructor() {
    // The other servers give up root.
    chmodSync(this.folder, 0o755);
  }

  write(name: string, content: string | Buffer): string {
    const path = join(this.folder, name);
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, content);
    return path;
  }

  /** Starts a server on the given cores, and waits until it accepts connections. */
  async start(cores: string, port: number, command: readonly string[]): Promise<Running> {
    const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin` };
    const child: ChildProcess = spawn('taskset', ['-c', cores, ...command], {
      env,
      stdio: ['ignore', 'ignore', 'pipe'],
    });
    let complaints = '';
    child.stderr?.on('data', (chunk) => {
      complaints = (complaints + chunk).slice(-2000);
    });
    const exited = once(child, 'exit');
    const running: Running = {
      port,
      pid: child.pid ?? 0,
      stop: async () => {
        this.running.delete(running);
        child.kill();
        await exited;
      },
    };
    this.running.add(running);
    for (let attempt = 0; attempt < 300 && child.exitCode === null; attempt++) {
      const socket = connect(port, '127.0.0.1');
      const isUp = await once(socket, 'connect').then(Boolean, () => false);
      socket.destroy();
      if (isUp) return running;
      await sleep(50);
    }
    throw new Error(`${command[0]} did not start; is it installed?\n${complaints}`);
  }

  async dispatchd(cores: string, config: string, flags: readonly string[]): Promise<Running> {
    const port = await freePort();
    const profiling = process.env.BENCH_PROFILE ? ['--cpu-prof', `--cpu-prof-dir=${process.env.BENCH_PROFILE}`] : [];
    return this.start(cores, port, [
      process.execPath,
      ...profiling,
      MAIN,
      'serve',
      config,
      '--listen',
      `127.0.0.1:${port}`,
      ...flags,
    ]);
  }

  async close(): Promise<void> {
    await Promise.all([...this.running].map((each) => each.stop()));
    rmSync(this.folder, { recursive: true, force: true });
  }
}

export async function withTestbed<T>(work: (testbed: Testbed) => Promise<T>): Promise<T> {
  const testbed = new Testbed();
  try {
    return await work(testbed);
  } finally {
    await testbed.close();
  }
}
