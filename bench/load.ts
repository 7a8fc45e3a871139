import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { Pool } from 'undici';
import { cpuMicros, LOAD_CORE, median, type Running, type Testbed } from './testbed.ts';

const CONNECTIONS = 64;
const HOST = 'www.example.test';

export interface Pace {
  readonly rounds: number;
  readonly seconds: number;
}

export interface Work {
  readonly paths?: readonly string[];
  /** In place of `paths`: a Lua expression for the path, in terms of the counter `n` and the number of the `run`. */
  readonly lua?: string;
  readonly gzip?: boolean;
  readonly tls?: boolean;
  /** Puts a counter in place of each `#`, so that no URL comes twice. */
  readonly distinct?: boolean;
  /** Every answer must be a 404. */
  readonly areMissing?: boolean;
}

export interface Measure {
  readonly perSecond: number;
  readonly p99Ms: number;
  readonly cpuMicros: number;
  readonly requests: number;
}

/** Each request is another visitor's, as behind a load balancer. */
function browserHeaders(visitor: number, gzip: boolean): Record<string, string> {
  return {
    Host: HOST,
    'User-Agent': `Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/${120 + (visitor % 30)}.0.0.0 Safari/537.36`,
    Accept: 'text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,*/*;q=0.8',
    'Accept-Language': 'en-GB,en;q=0.9,de;q=0.8',
    'Accept-Encoding': gzip ? 'gzip, deflate' : 'identity',
    Referer: `https://${HOST}/content/site/page-${visitor}.html`,
    Cookie: `_ga=GA1.2.${1_000_000_007 * visitor}.1700000000; consent=analytics%2Cmarketing`,
    'Sec-Fetch-Dest': 'document',
    'Sec-Fetch-Mode': 'navigate',
    'X-Forwarded-For': `198.18.${visitor >> 8}.${visitor & 255}`,
  };
}

/** Asks for each path once, and throws unless each gives a 200 that `check` accepts. */
export async function fetchAll(
  port: number,
  { paths = [], gzip = false }: Work,
  check: (size: number) => boolean = (size) => size > 0,
): Promise<void> {
  const pool = new Pool(`http://127.0.0.1:${port}`);
  const queue = paths.values();
  const visitor = async (): Promise<void> => {
    for (const path of queue) {
      const { statusCode, body } = await pool.request({ method: 'GET', path, headers: browserHeaders(0, gzip) });
      const size = (await body.arrayBuffer()).byteLength;
      if (statusCode !== 200 || !check(size)) throw new Error(`${path} gave ${statusCode} with ${size} bytes`);
    }
  };
  await Promise.all(Array.from({ length: 32 }, visitor)).finally(() => pool.destroy());
}

let runs = 0;

function wrkScript({ paths = [], lua, gzip = false, distinct }: Work): string {
  // 997 visitors and 1,000 paths, so that no path keeps meeting the same visitor.
  const heads = Array.from({ length: 997 }, (_, visitor) =>
    Object.entries(browserHeaders(visitor, gzip))
      .map(([name, value]) => `${name}: ${value}\r\n`)
      .join(''),
  );
  const table = (items: readonly string[]): string => `{${items.map((item) => JSON.stringify(item)).join(',')}}`;
  const path = lua ?? `paths[n % #paths + 1]${distinct ? ':gsub("#", run .. "-" .. n)' : ''}`;
  return `local paths, heads, n, run = ${table(paths)}, ${table(heads)}, 0, ${++runs}
    math.randomseed(run)
    local function page(number) number = math.floor(number); return "/en/section-" .. number % 200 .. "/page-" .. number .. ".html" end
    function request() n = n + 1; local path = ${path}; return "GET " .. path .. " HTTP/1.1\\r\\n" .. heads[n % #heads + 1] .. "\\r\\n" end
    function done(s, latency)
      local e = s.errors
      io.write(string.format("RESULT %d %d %d %d %d\\n", s.requests, s.duration, latency:percentile(99), e.status, e.connect + e.read + e.write + e.timeout))
    end`;
}

/** One run of wrk. Throws on any error, unless 404s are the point. */
export async function measure(testbed: Testbed, server: Running, work: Work, seconds: number): Promise<Measure> {
  const script = testbed.write('wrk.lua', wrkScript(work));
  const flags = ['-t1', `-c${CONNECTIONS}`, `-d${seconds}s`, '--timeout', '10s', '-s', script];
  const cpuBefore = cpuMicros(server.pid);
  const { stdout } = await promisify(execFile)('taskset', [
    '-c',
    LOAD_CORE,
    'wrk',
    ...flags,
    work.tls ? `https://127.0.0.1:${server.tlsPort}` : `http://127.0.0.1:${server.port}`,
  ]);
  const cpu = cpuMicros(server.pid) - cpuBefore;
  const [requests = 0, micros = 1, p99 = 0, refused = 0, broken = 0] =
    /RESULT (.*)/.exec(stdout)?.[1]?.split(' ').map(Number) ?? [];
  if (requests === 0 || broken > 0 || refused !== (work.areMissing ? requests : 0))
    throw new Error(`wrk met errors:\n${stdout}`);
  return { perSecond: (requests / micros) * 1e6, p99Ms: p99 / 1000, cpuMicros: cpu / requests, requests };
}

export interface Summary extends Omit<Measure, 'requests'> {
  /** The slowest and the fastest round. */
  readonly range: readonly [number, number];
}

/** Warms each server up, then runs them in turn, a different one first each round. Returns the medians, by name. */
export async function compare(
  testbed: Testbed,
  servers: Record<string, Running & { readonly work?: Work }>,
  work: Work,
  pace: Pace,
): Promise<Map<string, Summary>> {
  const entrants = Object.entries(servers).map(([name, server]) => ({ name, server, rounds: [] as Measure[] }));
  for (const { server } of entrants) await measure(testbed, server, server.work ?? work, 2);
  for (let round = 0; round < pace.rounds; round++) {
    const first = round % entrants.length;
    for (const { server, rounds } of [...entrants.slice(first), ...entrants.slice(0, first)]) {
      rounds.push(await measure(testbed, server, server.work ?? work, pace.seconds));
    }
  }
  return new Map(
    entrants.map(({ name, rounds }) => {
      const of = (field: keyof Measure): number[] => rounds.map((round) => round[field]);
      const range = [Math.min(...of('perSecond')), Math.max(...of('perSecond'))] as const;
      return [
        name,
        { perSecond: median(of('perSecond')), p99Ms: median(of('p99Ms')), cpuMicros: median(of('cpuMicros')), range },
      ];
    }),
  );
}

export function rate(results: Map<string, Summary>, name: string): number {
  return results.get(name)?.perSecond ?? Number.NaN;
}
