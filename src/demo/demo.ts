import { mkdtempSync, rmSync } from 'node:fs';
import { createServer, type Server as HttpServer, type RequestListener } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { errorCode } from '../base/errors.ts';
import { listenOn } from '../server/ports.ts';
import { type Server, startFromFile, urlOf } from '../server/server.ts';
import type { Settings } from '../server/settings.ts';
import { authorInstance, type Links, publishInstance } from './aem.ts';
import { SITE, seedRepository } from './content.ts';

export interface Demo {
  readonly url: string;
  readonly editorUrl: string;
  readonly adminUrl: string;
  readonly docroot: string;
  /** The content path of the home page. */
  readonly page: string;
  stop(): Promise<void>;
}

function makeScratchFolder(): string {
  try {
    return mkdtempSync(join(tmpdir(), 'dispatchd-demo-'));
  } catch (error) {
    throw new Error(`the demo cannot write to ${tmpdir()} (${errorCode(error)}); name another folder in TMPDIR`);
  }
}

/** `findConfiguration` is given a scratch folder, and returns the path of the starter `dispatcher.any`. */
export async function startDemo(
  findConfiguration: (scratch: string) => string,
  settings: Partial<Settings>,
): Promise<Demo> {
  const scratch = makeScratchFolder();
  const repository = seedRepository();
  const links: Links = { site: '', editor: '', status: '' };
  const instances: HttpServer[] = [];
  let server: Server | undefined;
  const run = (listener: RequestListener): Promise<number> => {
    const instance = createServer(listener);
    instances.push(instance);
    return listenOn(instance, { host: '127.0.0.1', port: 0 });
  };
  const stop = async (): Promise<void> => {
    await server?.stop();
    for (const instance of instances) instance.close().closeAllConnections();
    rmSync(scratch, { recursive: true, force: true });
  };
  try {
    const ports = [
      await run(publishInstance('render 0', repository, links)),
      await run(publishInstance('render 1', repository, links)),
    ];
    links.editor = `http://127.0.0.1:${await run(authorInstance(repository, links))}`;
    const renders = ports.map((port) => ({ hostname: '127.0.0.1', port }));
    server = await startFromFile(findConfiguration(scratch), { renders, cacheRoot: scratch }, settings);
    links.site =
      server.listening.map((address) => urlOf(address).replace('0.0.0.0', '127.0.0.1').replace('[::]', '[::1]'))[0] ??
      '';
    links.status = server.adminListening ? urlOf(server.adminListening) : '';
    return {
      url: links.site,
      editorUrl: links.editor,
      adminUrl: links.status,
      docroot: server.docroots.paths[0] ?? scratch,
      page: SITE,
      stop,
    };
  } catch (error) {
    await stop();
    throw error;
  }
}
