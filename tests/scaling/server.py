"""The real UM-Bridge server, on a free port of the loopback interface, which it prints."""

import functools
import socket

import umbridge
from aiohttp import web


class Toy(umbridge.Model):
    """The simulator of toy.py, followed by x·d. Its vectors are x, dW and the design d."""

    def __init__(self, name, gradient=False, jacobian=False):
        super().__init__(name)
        self.gradient_offered, self.jacobian_offered, self.calls = gradient, jacobian, 0

    def get_input_sizes(self, config):
        sizes = [1, 2 ** config.get("level", 0), 1]
        return [sum(sizes)] if config.get("joined") else sizes

    def get_output_sizes(self, config):
        return [2]

    def __call__(self, parameters, config):
        x, *increments, d = (number for vector in parameters for number in vector)
        self.calls += 1
        if config.get("crash") == "always" or (config.get("crash") and self.calls % 2):
            raise RuntimeError("crash")
        value = (x - d) ** 2 + 2.0 ** -config.get("level", 0) * (1 + x * sum(increments))
        return [[float(config.get("output", value)), x * d]]

    def gradient(self, out_wrt, in_wrt, parameters, sens, config):
        x, d = parameters[0][0], parameters[-1][-1]
        return [0.0] * (len(parameters[in_wrt]) - 1) + [2 * (d - x) * sens[0] + x * sens[1]]

    def apply_jacobian(self, out_wrt, in_wrt, parameters, vec, config):
        x, d = parameters[0][0], parameters[-1][-1]
        return [2 * (d - x) * vec[-1], x * vec[-1]]

    def supports_evaluate(self):
        return True

    def supports_gradient(self):
        return self.gradient_offered

    def supports_apply_jacobian(self):
        return self.jacobian_offered


if __name__ == "__main__":
    # Left to itself, the server listens on all interfaces.
    listener = socket.create_server(("127.0.0.1", 0))
    run = functools.partial(web.run_app, sock=listener, print=None)
    web.run_app = lambda app, port: run(app)
    print(listener.getsockname()[1], flush=True)
    umbridge.serve_models([Toy("plain"), Toy("adjoint", True), Toy("tangent", jacobian=True)])
