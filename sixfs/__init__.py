"""The sixfs filesystem. Its public interface is the command and the mount; the library is `formats`."""

__all__: list[str] = []
