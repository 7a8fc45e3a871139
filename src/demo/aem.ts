import type { IncomingMessage, RequestListener, ServerResponse } from 'node:http';
import { request } from 'undici';
import { NOTICE, type Repository, SITE, STYLESHEET } from './content.ts';
import { editorView, pageView, SITE_STYLES } from './views.ts';

/** Long enough that a miss feels different from a hit. */
const RENDER_MS = 120;
const MAX_FORM_CHARACTERS = 64 * 1024;
const HTML = { 'Content-Type': 'text/html; charset=utf-8' };

/** Known once everything listens. */
export interface Links {
  site: string;
  editor: string;
  status: string;
}

/** Stands in for an AEM publish instance. */
export function publishInstance(name: string, repository: Repository, links: Links): RequestListener {
  return (incoming, response) => {
    const path = incoming.url?.split('?')[0] ?? '';
    const contentPath = path.replace(/\.html$/, '');
    const page = path.endsWith('.html') ? repository.get(contentPath) : undefined;
    if (path === '/') response.writeHead(302, { Location: `${SITE}.html` }).end();
    else if (path === STYLESHEET) response.writeHead(200, { 'Content-Type': 'text/css' }).end(SITE_STYLES);
    else if (page) {
      const view = pageView(repository, contentPath, page, name, links);
      // The home page lists the others, so it must hear of any page below it, a new one too.
      const sources = [contentPath, page.showsNotice && NOTICE, contentPath === SITE && `${SITE}/*`];
      const tags = { 'Dispatchd-Tags': sources.filter(Boolean).join(' ') };
      setTimeout(() => response.writeHead(200, { ...HTML, ...tags }).end(view), RENDER_MS);
    } else {
      const missing = { title: 'Not found', text: 'The tide has taken this page.', version: 1, showsNotice: false };
      response.writeHead(404, HTML).end(pageView(repository, '', missing, name, links));
    }
  };
}

async function publish(incoming: IncomingMessage, repository: Repository, links: Links): Promise<string> {
  let text = '';
  for await (const chunk of incoming) {
    text += chunk;
    if (text.length > MAX_FORM_CHARACTERS) return 'That is too long.';
  }
  const form = new URLSearchParams(text);
  const path = form.get('path') ?? '';
  const page = repository.get(path);
  if (!page) return `There is no page at ${path}.`;
  Object.assign(page, {
    title: form.get('title') ?? page.title,
    text: form.get('text') ?? page.text,
    version: page.version + 1,
  });
  const headers = { 'CQ-Action': 'Activate', 'CQ-Handle': path };
  const { statusCode, body } = await request(`${links.site}/dispatcher/invalidate.cache`, {
    method: 'POST',
    headers,
    reset: true,
  });
  await body.dump();
  return `Published version ${page.version} of ${path}. dispatchd answered the flush with ${statusCode}.`;
}

/** Stands in for an AEM author instance with its flush agent. */
export function authorInstance(repository: Repository, links: Links): RequestListener {
  return async (incoming: IncomingMessage, response: ServerResponse): Promise<void> => {
    const message =
      incoming.method === 'POST' ? await publish(incoming, repository, links).catch((error) => `${error}`) : '';
    response.writeHead(200, HTML).end(editorView(repository, links.site, message));
  };
}
