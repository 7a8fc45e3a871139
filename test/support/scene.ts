import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { load } from '../../src/load/load.ts';
import { Server } from '../../src/server/server.ts';
import { DEFAULT_SETTINGS } from '../../src/server/settings.ts';
import { FakeClock } from './clock.ts';
import { bodiesIn, folderWith } from './files.ts';
import { ask, open, startRender } from './http.ts';

export const ADMIN = { admin: { host: '127.0.0.1', port: 0 } };
export const ALL = '{ /all { /glob "*" /type "allow" } }';

/** One farm that caches everything and auto-invalidates pages. `farm` and `cache` add to it, or override it. */
export function anyText({ farm = '', cache = '', render = '', ports = [4503] } = {}) {
  return `/farms { /site {
    /virtualhosts { "*" } /info "1" /retryDelay "0"
    /renders { ${ports.map((port, index) => `/r${index} { /hostname "127.0.0.1" /port "${port}" ${render} }`).join(' ')} }
    /cache {
      /docroot "docroot" /rules ${ALL} /invalidate { /pages { /glob "*.html" /type "allow" } }
      ${cache}
    }
    ${farm}
  } }`;
}

export function loadText(text: string | Buffer, options = {}, files = {}) {
  const folder = folderWith({ 'dispatcher.any': text, ...files });
  return { ...load(join(folder, 'dispatcher.any'), { environment: {}, ...options }), folder };
}

export function clientOf(port: () => number) {
  const withInfo = (options) => ({ ...options, headers: { 'X-Dispatcher-Info': '1', ...options.headers } });
  const send = (path: string, options = {}) => ask(port(), path, withInfo(options));
  return {
    send,
    get: (path: string, headers = {}) => send(path, { headers }),
    open: (path: string, options = {}) => open(port(), path, withInfo(options)),
    flush: (handle: string, action = 'Activate', headers = {}, body = undefined) =>
      send('/dispatcher/invalidate.cache', {
        method: 'POST',
        headers: { 'CQ-Action': action, 'CQ-Handle': handle, ...headers },
        body,
      }),
  };
}

/** A server in this process, on real sockets and files, with scripted renders and a clock that stands still. */
export async function scene(options = {}) {
  const renders = options.renders ?? [await startRender(options.script)];
  const ports = renders.map(({ port }) => port);
  const folder =
    options.folder ??
    folderWith({ 'dispatcher.any': options.any?.(ports) ?? anyText({ ...options, ports }), ...options.files });
  const entry = join(folder, options.entry ?? 'dispatcher.any');
  const clock = options.clock ?? new FakeClock();
  const log: string[] = [];
  const sink = { write: (line: string) => log.push(line.trimEnd()), reopen() {}, close: async () => {} };
  const loadOptions = { environment: { PORT: `${ports[0]}`, FOLDER: folder }, ...options.load };
  const start = () => {
    const { configuration, diagnostics } = load(entry, loadOptions);
    expect(diagnostics.filter(({ severity }) => severity === 'error')).toEqual([]);
    const timeouts = { ...DEFAULT_SETTINGS.timeouts, stopMs: 200, ...options.timeouts };
    const settings = { listen: [{ host: '127.0.0.1', port: 0 }], timeouts, ...options.settings };
    return Server.start(configuration, settings, { clock, sink, ...options.hooks });
  };
  const docroot = join(folder, 'docroot');
  const it = {
    server: await start(),
    get port(): number {
      return it.server.listening[0].port;
    },
    ...clientOf(() => it.port),
    render: renders[0],
    renders,
    folder,
    entry,
    loadOptions,
    docroot,
    clock,
    log,
    cached: () => bodiesIn(docroot),
    /** A barrier: a round trip, after which the server has read what was sent to it before. */
    async settle() {
      await it.send('*', { method: 'OPTIONS' });
    },
    async metric(name: string) {
      const { text } = await ask(it.server.adminListening.port, '/metrics');
      const lines = text.split('\n').filter((line) => line.startsWith(`dispatchd_${name}`));
      return lines.reduce((sum, line) => sum + Number(line.split(' ').at(-1)), 0);
    },
    /** The `X-Cache-Info` of each path, asked for in turn. */
    async infos(...paths: string[]) {
      const infos = [];
      for (const path of paths) infos.push((await it.get(path)).info);
      return infos;
    },
    async restart(meanwhile = () => {}) {
      await it.server.stop();
      await meanwhile();
      it.server = await start();
    },
  };
  onTestFinished(() => it.server.stop());
  return it;
}
